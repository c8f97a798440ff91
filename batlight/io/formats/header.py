"""Find the header among the first rows of a text or a sheet."""

import itertools
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

from batlight.errors import BatlightError
from batlight.io.column_names import candidate_columns, has_names, match_roles
from batlight.io.formats import limits
from batlight.io.formats.raw import ColumnBuilder, decimal_marks
from batlight.io.options import ReadOptions
from batlight.io.parsing.units import is_format, name_key, parse_unit, spellings
from batlight.io.reader import Reader
from batlight.io.roles import CLOCKS, QUANTITIES, ROLES

Row = Sequence[str]

_VALUE = re.compile(r"""[\s'"=(]*[-+\u2212]?[.,]?\d""")
_SAMPLE_ROWS = 300
_FULL_SCORE = 6  # two each for time, voltage and current


@dataclass(frozen=True, kw_only=True)
class Header:
    labels: list[str]
    unit_texts: list[str]
    first_data_row: int
    preamble: str
    outline_depth: int  # of an export in which records are indented under cycles and steps
    score: tuple[int, int]  # how well it names the needed columns; the rows of values under it
    notes: list[str] = field(default_factory=list)


class HeaderFinder:
    """Finds a header by its names, and by the rows of values under it."""

    def __init__(self, readers: Collection[Reader], options: ReadOptions) -> None:
        """It uses the names of all makers, as the maker is not known until the header is found."""
        self.readers, self.options = readers, options
        names = {role: [r.names.get(role, "none") for r in readers] for role in ROLES}
        joined = {role: ",".join(n for n in own if n != "none") for role, own in names.items()}
        self.known_names = {role: own for role, own in joined.items() if own}
        self._known_by = [names for reader in readers for names in reader.known_by]
        stated = (options.long_form or options.columns).values()
        self._stated = {name_key(str(name)) for name in stated}

    def find(self, rows: Sequence[Row]) -> Header | None:
        """None if no row names a column or holds values."""
        holds_values = [_holds_values(row) for row in rows]
        stated = sorted({number - 1 for number in self.options.header_rows})
        if numbers := stated or self._makers_rows(rows, holds_values):
            return _stacked_header(rows, numbers, holds_values)
        scores = {
            number: score
            for number, row in enumerate(rows)
            if not holds_values[number] and (score := self._score(row))
        }
        if not scores and any(holds_values):
            return self._above_values(rows, holds_values)
        # A row of units such as "V, A" may look like a header.
        under = [n for n in scores if scores.get(n - 1, 0) >= scores[n] and _is_unit_row(rows[n])]
        scores = {n: s for n, s in scores.items() if n not in under or max(map(len, rows[n])) > 5}
        best = [number for number, score in scores.items() if score == max(scores.values())]
        # A repeated header belongs to the table under its first appearance.
        starts = [n for k, n in enumerate(best) if not k or rows[n] != rows[best[k - 1]]]
        sizes = {
            a: sum(holds_values[k] and _width(rows[k]) <= len(rows[a]) for k in range(a, b))
            for a, b in zip(starts, [*starts[1:], len(rows)], strict=False)
        }
        if not sizes or (not any(holds_values) and max(scores.values()) < _FULL_SCORE):
            return None
        number = max(sizes, key=sizes.__getitem__)
        earlier = [start for start in starts if start < number and sizes[start] > 1]
        # If the same columns return in other units or another order, a later check refuses it.
        number = next((n for n in earlier if _names(rows[n]) == _names(rows[number])), number)
        rating = scores[number] if sizes[number] else 0, sizes[number]
        header = _header(rows, number, rating, self._is_long_form(rows[number]))
        header.notes.extend(
            f"Left out a smaller table of {sizes[n]:,} rows above the data, from line {n + 1}."
            for n in earlier
            if n < number
        )
        return header

    def _makers_rows(self, rows: Sequence[Row], holds_values: list[bool]) -> list[int]:
        """The rows of a maker's header that has several."""
        filled = [number for number, row in enumerate(rows) if any(map(str.strip, row))]
        for reader in (r for r in self.readers if r.marks and r.header_height > 1):
            for start in range(len(filled) - reader.header_height):
                own = filled[start : start + reader.header_height]
                if not any(holds_values[k] for k in own) and re.search(
                    str(reader.marks), ",".join(map(str.strip, rows[own[0]])), re.I
                ):
                    return own
        return []

    def _is_long_form(self, labels: Row) -> bool:
        makers = (reader for reader in self.readers if reader.long_form)
        return bool(self.options.long_form) or any(has_names(labels, r.known_by) for r in makers)

    def _score(self, row: Row) -> int:
        labels = [label for label in row if 0 < len(label.strip()) < 100][: limits.MAX_COLUMNS]
        if len(labels) < 3:
            return 0
        roles = match_roles(labels, self.known_names, {}).keys()
        found = ["voltage" in roles, "current" in roles, bool(roles & set(CLOCKS))]
        near = [bool(candidate_columns(labels, role)) for role in ("voltage", "current", "time")]
        stated = sum(any(key in self._stated for key, _ in spellings(label)) for label in labels)
        score = sum(2 if a else b for a, b in zip(found, near, strict=True)) + 2 * stated
        score += _FULL_SCORE * has_names(labels, self._known_by)
        return score if score > 1 else 0

    def _above_values(self, rows: Sequence[Row], holds_values: list[bool]) -> Header:
        """If no name is known, take the row above the first values, or number the columns."""
        first, score = holds_values.index(True), (0, sum(holds_values))
        for number in range(max(first - 2, 0), first):
            if len(_filled(rows[number])) >= len(_filled(rows[first])) - 1:
                return _header(rows, number, score)
        labels = [str(number + 1) for number in range(len(rows[first]))]
        return Header(
            labels=labels,
            unit_texts=[""] * len(labels),
            first_data_row=first,
            preamble=_joined(rows[:first]),
            outline_depth=0,
            score=score,
        )

    def builders(
        self, header: Header, rows: Sequence[Row], separator: str | None
    ) -> list[ColumnBuilder]:
        """A builder for each column. `rows` are the first rows of data."""
        sample = [row for row in rows[:_SAMPLE_ROWS] if _holds_values(row)]
        columns = [[row[k] for row in sample if k < len(row)] for k in range(len(header.labels))]
        marks = decimal_marks(columns, self.options.decimal, separator)
        texts = self.text_columns(header.labels)
        labels = ["Cycle", *header.labels[1:]] if header.outline_depth else header.labels
        is_text = [k in texts for k in range(len(labels))]
        return list(map(ColumnBuilder, labels, marks, header.unit_texts, is_text))

    def text_columns(self, labels: Sequence[str]) -> set[int]:
        """The columns that hold names. There, 007 is not 7, and NA is not a missing value."""
        stated = {role: name for role, name in self.options.columns.items() if role == "cell"}
        cell = match_roles(labels, {}, stated).get("cell")
        return set() if cell is None else {cell.column}


class NamedHeaderFinder(HeaderFinder):
    """For a table that is not a log. Its header is the first row with the most wanted names."""

    def __init__(
        self, wanted: Callable[[Row], Mapping[str, int]], texts: Sequence[str], options: ReadOptions
    ) -> None:
        """`wanted` gives the column of each role that a row names. `texts` are roles."""
        super().__init__((), options)
        self.wanted, self.texts = wanted, texts

    def find(self, rows: Sequence[Row]) -> Header | None:
        counts = [len(_filled(row)) > 1 and len(self.wanted(row)) for row in rows[:_SAMPLE_ROWS]]
        if self.options.header_rows or not any(counts):
            return super().find(rows)
        number = counts.index(max(counts))
        return _header(rows, number, (_FULL_SCORE + max(counts), len(rows) - number))

    def text_columns(self, labels: Sequence[str]) -> set[int]:
        found = self.wanted(list(labels))
        return super().text_columns(labels) | {found[role] for role in self.texts if role in found}


def _filled(row: Row) -> list[str]:
    return [text for text in row if text.strip()]


def _width(row: Row) -> int:
    return len(row) - _indent(row[::-1])


def _names(row: Row) -> set[str]:
    return {spellings(label)[-1][0] for label in _filled(row)}


def _holds_values(row: Row) -> bool:
    fields = _filled(row[:40])
    count = sum(bool(_VALUE.match(text)) for text in fields)
    return count >= 2 and 3 * count > len(fields)


def _joined(rows: Sequence[Row]) -> str:
    return "\n".join(",".join(row) for row in rows)


def _indent(row: Row) -> int:
    return next((index for index, text in enumerate(row) if text.strip()), len(row))


def _stacked_header(
    rows: Sequence[Row], numbers: list[int], holds_values: list[bool]
) -> Header | None:
    """A name is made of the rows' texts. Above the last, a text also serves the gaps after it."""
    if numbers[-1] >= len(rows):
        return None
    has_units = len(numbers) > 1 and _is_unit_row(rows[numbers[-1]])
    *upper, lowest = (rows[number] for number in numbers[: len(numbers) - has_units])
    width = max(_width(rows[number]) for number in numbers)
    if width < 2:
        return None
    layers = [[*(text.strip() for text in row), *[""] * width][:width] for row in (*upper, lowest)]
    for texts, column in itertools.product(layers[:-1], range(1, width)):
        texts[column] = texts[column] or texts[column - 1]
    merged = [*rows]
    for number in range(numbers[0], numbers[-1] + 1 - has_units):
        merged[number] = []
    merged[numbers[0]] = [" ".join(texts) for texts in zip(*layers, strict=True)]
    under = sum(holds_values[numbers[-1] + 1 :])
    return _header(merged, numbers[0], (_FULL_SCORE + width if under else 0, under))


def _header(
    rows: Sequence[Row], number: int, score: tuple[int, int], is_long_form: bool = False
) -> Header:
    """In a long form, a row that holds a unit is a row of data."""
    labels = [" ".join(label.split()) for label in rows[number]]
    labels[0] = labels[0].lstrip("#~%! ") or labels[0]
    while not labels[-1]:
        labels.pop()
    first = next((k for k in range(number + 1, len(rows)) if _filled(rows[k])), len(rows))
    # Values may stand under an empty name.
    widths = (_width(row) for row in rows[first:][:20] if _holds_values(row))
    width = max(len(labels), min(widths, default=0))
    if width > len(labels) and len(rows[number]) < width:
        raise BatlightError(
            f"Line {number + 1} names {len(labels)} columns, but the rows have {width}. "
            "Name every column; if commas both separate and mark decimals, export with semicolons."
        )
    labels += [""] * (width - len(labels))
    limits.check_shape(0, width)
    unit_texts = [""] * width
    if first < len(rows) and not is_long_form and _is_unit_row(rows[first]):
        unit_texts = [*(text.strip() for text in rows[first]), *unit_texts][:width]
        first += 1
    depth = _indent(labels)
    outline = 0 < depth <= number and all(
        _indent(rows[number - k - 1]) == depth - k - 1 for k in range(depth)
    )
    outline = outline and "cycle" in match_roles(rows[number - depth], {}, {})
    return Header(
        labels=labels,
        unit_texts=unit_texts,
        first_data_row=first,
        preamble=_joined(rows[:number]),
        outline_depth=depth if outline else 0,
        score=score,
    )


def _is_unit_row(row: Row) -> bool:
    texts = [text for text in _filled(row) if not is_format(text)]
    known = any(parse_unit(quantity, text) for quantity in QUANTITIES.values() for text in texts)
    return known and not _holds_values(row)


class Outline:
    """Flattens an export in which each cycle and each step has a summary row of its own."""

    def __init__(self, depth: int) -> None:
        self.depth, self._cycle = depth, ""

    def flatten(self, row: Row) -> Row:
        """A record gets its cycle in the first column, and a summary becomes an empty row."""
        level = _indent(row)
        if level >= self.depth:
            return [self._cycle, *row[1:]] if level < len(row) else []
        if level == 0 and row:
            self._cycle = row[0]
        return []
