"""The Battery Data Format of the Battery Data Alliance."""

from batlight.io import Reader


class Bdf(Reader):
    """By its machine-readable names or by its labels."""

    marks = r"(^|,)(current_ampere|current / a)(,|$)"
