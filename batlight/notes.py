"""Notes that repeat for many files or cells become one note."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

_NUMBER = r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?"
_FIGURES = re.compile(rf"{_NUMBER}(?:(?:,? | to | and ){_NUMBER})*(?: more)?")  # also a list


class Note(NamedTuple):
    subjects: list[str]
    text: str


def note_kind(text: str) -> str:
    """It is the same for notes that differ only in their figures, and so in their plurals."""
    return re.sub(r"s\b", "", _FIGURES.sub("#", text))


def merged_notes(notes: Iterable[tuple[str, str]], apart: int = 3) -> list[Note]:
    """From pairs of a subject and a text.

    Texts that differ only in their figures merge too, if there are more than `apart` of them.
    """
    alike: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for subject, text in dict.fromkeys(notes):
        alike[note_kind(text)][text].append(subject)
    merged = []
    for by_text in alike.values():
        subjects = list(dict.fromkeys(name for names in by_text.values() for name in names))
        if min(len(by_text), len(subjects)) <= apart:
            merged += [Note(names, text) for text, names in by_text.items()]
        else:
            text = f"{next(iter(by_text))} The figures are those of {subjects[0]}."
            merged.append(Note(subjects, text))
    return merged
