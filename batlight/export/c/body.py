"""The statements of one C function, and where their values live."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from batlight.export.c.values import (
    Index,
    Shape,
    Stored,
    Value,
    bare,
    comment,
    identifier,
    loop_index,
    loops,
)
from batlight.export.tracing import Origin

_NAME = re.compile(r"(?:state->)?[A-Za-z_]\w*")


@dataclass
class _Statement:
    target: str
    lines: list[str]
    origin: Origin
    in_place_safe: bool = False  # one assignment, each element on its own

    @property
    def names(self) -> set[str]:
        return set(_NAME.findall(" ".join(self.lines)))


def _same(place: Stored, value: Value) -> bool:
    index = loop_index(place.shape)
    return place.shape == value.shape and place.at(index) == value.at(index)


class Body:
    def __init__(self) -> None:
        self.origin = Origin()  # where the next statement comes from
        self._statements: list[_Statement] = []
        self._locals: dict[str, Stored] = {}
        self._homes: dict[str, str] = {}  # for a local array, the field of the state that holds it
        self.scratch_bytes = 0

    def new(self, shape: Shape, wide: bool, is_array: bool = True) -> Stored:
        """A local value. It is named after the Python variable that it belongs to."""
        assigned = re.match(r"([a-zA-Z]\w*)[\w, *]* [-+*]?= ", self.origin.line)
        name = f"{identifier(assigned[1]).lower() if assigned else 'value'}_{len(self._locals)}"
        self._locals[name] = Stored.of(name, shape, wide, is_array)
        return self._locals[name]

    def add(
        self, target: Stored, body: Callable[[Index], Sequence[str]], simple: bool = False
    ) -> None:
        """Add a statement that loops over the target's elements."""
        lines = list(body(index := loop_index(target.shape)))
        looped = loops(index, target.shape, lines)
        if looped == lines and len(lines) > 1:  # its variables need a scope
            looped = ["{", *(f"    {line}" for line in lines), "}"]
        self._statements.append(_Statement(target.name, looped, self.origin, simple))

    def call(self, target: Stored, line: str) -> None:
        """Add the call of a helper that fills the whole target."""
        self._statements.append(_Statement(target.name, [line], self.origin))

    def assign(self, target: Stored, value: Value, alone: bool = True) -> None:
        """`alone` is false if further statements write other parts of the target."""
        self.add(target, lambda i: [f"{target.at(i)} = {bare(value.at(i))};"], simple=alone)

    def copy(self, value: Value) -> Stored:
        """Copy the value to a new, contiguous place."""
        target = self.new(value.shape, value.wide, is_array=value.size > 1)
        self.assign(target, value)
        return target

    def store(self, value: Value) -> Stored:
        return value if isinstance(value, Stored) else self.copy(value)

    def give(self, results: Sequence[tuple[Stored, Value]]) -> None:
        """Write each result to its place, once the old state there is no longer needed."""
        self.origin = Origin()
        results = [(place, value) for place, value in results if not _same(place, value)]
        staged = [(place, self._outside_state(value)) for place, value in results]
        for place, value in staged:
            if not self._move_in(place, value):
                self.assign(place, value)
                copying = self._statements.pop()
                # It goes after the last statement that writes the value or mentions the place.
                position = 0
                for number, earlier in enumerate(self._statements, 1):
                    if earlier.target == value.name or place.name in earlier.names - {value.name}:
                        position = number
                self._statements.insert(position, copying)

    def _outside_state(self, value: Value) -> Stored:
        return value if isinstance(value, Stored) and "->" not in value.name else self.copy(value)

    def _move_in(self, place: Stored, value: Stored) -> bool:
        """Let a local array be the state itself, if the old state is not read afterwards."""
        whole = self._locals.get(value.name)
        if not (whole and whole.is_array and place.is_array and value.name not in self._homes):
            return False
        if whole.size != place.size or not value.layout.is_contiguous():
            return False
        first = next(n for n, s in enumerate(self._statements) if s.target == value.name)
        writer, *later = self._statements[first:]
        reads = set(re.findall(re.escape(place.name) + r"\[(.*?)\]", " ".join(writer.lines)))
        own_element = whole.at(loop_index(whole.shape)).partition("[")[2][:-1]
        in_place = not reads or (writer.in_place_safe and reads == {own_element})
        if not in_place or any(place.name in s.names for s in later):
            return False
        self._homes[value.name] = place.name
        return True

    def lines(self) -> list[str]:
        statements, lines, origin = self._needed(), [], Origin()
        places, scratch = self._plan(statements)
        for statement in statements:
            if statement.origin.owner not in ("", origin.owner):
                lines += ["", comment(f"---- {statement.origin.owner} ----")]
            if statement.origin.line not in ("", origin.line):
                lines += ["", comment(statement.origin.line)]
            origin = statement.origin if statement.origin.line else origin
            declaration = places.pop(statement.target, None)
            if declaration and statement.lines[0].startswith(f"{statement.target} = "):
                lines.append(f"const {declaration.split()[0]} {statement.lines[0]}")
            else:
                lines += [declaration, *statement.lines] if declaration else statement.lines
        return [f"float scratch[{scratch}];", *lines] if scratch else lines

    def _needed(self) -> list[_Statement]:
        kept, wanted = [], set(self._homes)
        for statement in reversed(self._statements):
            if statement.target in wanted or statement.target not in self._locals:
                kept.append(statement)
                wanted |= statement.names
        return kept[::-1]

    def _plan(self, statements: Sequence[_Statement]) -> tuple[dict[str, str], int]:
        """Each local's declaration. Arrays whose lives do not overlap share the scratch."""
        last_use = {name: n for n, statement in enumerate(statements) for name in statement.names}
        places: dict[str, str] = {}
        taken: list[tuple[int, int, int]] = []  # start, stop, and the last use
        for number, statement in enumerate(statements):
            if not (local := self._locals.get(name := statement.target)) or name in places:
                continue
            kind = "wide" if local.wide else "float"
            if name in self._homes:
                places[name] = f"{kind} *const {name} = {self._homes[name]};"
            elif local.wide or not local.is_array:
                places[name] = f"{kind} {name}{f'[{local.size}]' if local.is_array else ''};"
                self.scratch_bytes += local.size_bytes
            else:
                start = 0
                for begin, stop, until in sorted(taken):
                    if until >= number and begin < start + local.size:
                        start = max(start, stop)
                taken.append((start, start + local.size, last_use[name]))
                places[name] = f"float *const {name} = scratch + {start};"
        size = max((stop for _, stop, _ in taken), default=0)
        self.scratch_bytes += 4 * size
        return places, size
