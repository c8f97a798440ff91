"""The tables of notes on a page."""

from collections.abc import Sequence

from batlight.errors import shortlist
from batlight.notes import merged_notes
from batlight.report.blocks import Table

_MAX_NAMES = 8  # beside a note


def note_tables(notes: Sequence[tuple[str, str]], heading: str) -> list[Table]:
    """Each note once. If that hides a name or a figure, a folded table has them all."""
    merged, texts = merged_notes(notes, apart=1), {text for _, text in notes}
    rows = [[shortlist(note.subjects, _MAX_NAMES), note.text] for note in merged]
    tables = [Table(["About", heading], rows, text_columns=2)] if notes else []
    if any(note.text not in texts for note in merged):
        rows, label = [list(pair) for pair in notes], "Each note with its own figures"
        tables.append(Table(["About", heading], rows, text_columns=2, folded=label))
    elif any(len(note.subjects) > _MAX_NAMES for note in merged):
        rows = [[str(n), ", ".join(note.subjects)] for n, note in enumerate(merged, 1)]
        tables.append(Table(["Note", "About"], rows, text_columns=2, folded="All names"))
    return tables
