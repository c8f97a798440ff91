"""The Battery Data Format of the Battery Data Alliance."""

from batlight.io import Reader


class Bdf(Reader):
    """The Battery Data Format, with machine-readable column names or with labels."""

    marks = r"(^|,)(current_ampere|current / a)(,|$)"
    # BDF's step_index counts the rows of a step. Older batlight files have the step number there.
    names = {"step": "step id, step index"}
