"""BaSyTec's battery test system."""

from batlight.io import Reader


class Basytec(Reader):
    """BaSyTec's text exports, whose preamble and header start with a tilde."""

    marks = r"resultfile from basytec|dataset,.*command,u\["
    names = {"cycle": "cyc count", "step": "line", "state": "command", "temperature": "t1 c"}
    units = {"temperature": "degC"}  # also in exports that have lost the degree sign
