"""The cells of a pack, and the columns that hold each one's signals."""

from collections.abc import Sequence
from dataclasses import dataclass

from batlight.errors import BatlightError


@dataclass(frozen=True, kw_only=True)
class Pack:
    """The signals that every cell, or module, of a pack has.

    Args:
        cells: How many there are.
        channels: The columns of a cell, with `{}` for its number, as in `cell{}_voltage_volt`.
            `{:02}` pads the number.
        first: The number of the first cell.
    """

    cells: int
    channels: Sequence[str]
    first: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "channels", tuple(self.channels))
        if self.cells < 2 or not self.channels:
            raise BatlightError("data.pack needs at least two cells and one channel.")
        for pattern in self.channels:
            try:
                numbered = pattern.format(1) != pattern.format(2)
            except (AttributeError, LookupError, TypeError, ValueError):
                numbered = False
            if not numbered:
                raise BatlightError(
                    f"data.pack.channels: {pattern!r} needs one {{}} for the cell's number."
                )

    @property
    def columns(self) -> tuple[str, ...]:
        """Cell by cell."""
        numbers = range(self.first, self.first + self.cells)
        return tuple(pattern.format(number) for number in numbers for pattern in self.channels)
