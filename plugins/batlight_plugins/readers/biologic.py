"""BioLogic's EC-Lab and BT-Lab."""

from batlight.io import Reader


class BioLogic(Reader):
    """Text exports (.mpt and .txt), with or without their preamble."""

    marks = r"^(ec|bt)-lab ascii file|(^|,)<?e(we|cell)>?/m?v(,|$)"
    names = {"voltage": "ecell, ewe", "step": "ns", "state": "none"}
