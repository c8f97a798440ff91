"""Arbin's MITS Pro."""

from batlight.io import Reader


class Arbin(Reader):
    """CSV and Excel exports. Older ones name no units."""

    marks = r"^(?=.*data[ _]point|.*date[ _]time[,(])(?=.*test[ _]time).*cycle[ _]index"
    units = {"time": "s", "step_time": "s", "voltage": "V", "current": "A"}
