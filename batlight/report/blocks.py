"""What a page is made of. All text in them is plain; the template escapes it."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from matplotlib.figure import Figure

PLOT_STYLE: Any = {
    "svg.fonttype": "none",  # the browser sets the text, so any script shows
    "svg.hashsalt": "batlight",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "0.5",
    "legend.frameon": False,
    "path.simplify_threshold": 0.4,
}


@dataclass
class Table:
    headings: list[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1  # on the left; the others hold numbers
    kinds: Sequence[str] = ()  # a CSS class for each row
    folded: str = ""  # if set, the table is hidden until this label is clicked


@dataclass
class Picture:
    caption: str
    source: str  # a data URL
    wide: bool = False

    @classmethod
    def from_png(cls, caption: str, content: bytes) -> "Picture":
        return cls(caption, f"data:image/png;base64,{base64.b64encode(content).decode()}", True)

    @classmethod
    def from_figure(cls, caption: str, figure: Figure, wide: bool = False) -> "Picture":
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(file := io.BytesIO(), format="svg", metadata={"Date": None})
        source = f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"
        return cls(caption, source, wide)


@dataclass
class Section:
    title: str
    text: list[str] = field(default_factory=list)
    legend: list[tuple[str, str]] = field(default_factory=list)  # a name and its colour
    pictures: list[Picture] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    listing: str = ""  # the settings, hidden until they are clicked


@dataclass
class Banner:
    """What the reader must know before all else."""

    text: str
    warns: bool = True


@dataclass
class Article:
    """One run or study."""

    title: str
    lead: str
    facts: list[tuple[str, str]]  # a label and a headline figure
    sections: list[Section]
    banner: Banner | None = None


def score_text(value: float | None) -> str:
    if value is None:
        return "-"
    return str(value) if isinstance(value, int) else f"{value:.3f}"


def score_table(
    rows: Mapping[str, Mapping[str, Any]], headings: Mapping[str, str] | None = None
) -> Table:
    """`headings` maps the keys that are shown to their headings. By default, all keys are shown."""
    headings = headings or {key: key for row in rows.values() for key in row}
    cells = [[name, *(score_text(row.get(key)) for key in headings)] for name, row in rows.items()]
    return Table(["", *headings.values()], cells)
