"""Files that match no maker."""

from batlight.io import Reader


class Table(Reader):
    """Any table with common column names. Its sign is found from the voltage."""

    charge_positive = False
