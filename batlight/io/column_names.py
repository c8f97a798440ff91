"""Find the role of a column from its name."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from batlight.errors import BatlightError, suggest
from batlight.io.parsing.units import Unit, fold, name_key, parse_unit, spellings, unreadable_unit
from batlight.io.roles import COMMON_NAMES, QUANTITIES

_NONE = "none"
_WILDCARDS = {"*": ".*", "{n}": r"\d+"}
_WILDCARD = re.compile(r"(\*|\{n\})")
_NO_MEASUREMENT = re.compile(r"\b(min|max|limit|set|setpoint|control|target|range|aux|density)\b")


class Match(NamedTuple):
    column: int
    unit: Unit | None  # as its name says


def match_roles(
    labels: Sequence[str], own_names: Mapping[str, str], stated: Mapping[str, str | int]
) -> dict[str, Match]:
    """The column of each role: as stated, else by the maker's names, else by the common ones."""
    matches: dict[str, Match] = {}
    settled = {role for role, name in {**own_names, **stated}.items() if name == _NONE}
    for role in stated.keys() - settled:
        index = find_stated(labels, role, str(stated[role]))
        matches[role] = Match(index, unit_in(labels[index], QUANTITIES.get(role)))
    for names in (own_names, COMMON_NAMES):
        for role in [role for role in names if role not in {*settled, *matches}]:
            taken = {match.column for match in matches.values()}
            found = (m for m in _named(labels, role, names[role]) if m.column not in taken)
            if match := next(found, None):
                matches[role] = match
    return matches


def find_stated(labels: Sequence[str], role: str, name: str) -> int:
    for same in (
        lambda label: label == name,
        lambda label: name_key(label) == name_key(name),
        lambda label: name_key(name) == spellings(label)[-1][0],
    ):
        if len(found := [index for index, label in enumerate(labels) if same(label)]) == 1:
            return found[0]
    if name.isdecimal() and 1 <= int(name) <= len(labels):
        return int(name) - 1
    raise BatlightError(
        f"There is not exactly one column named {name!r}, for the {role}. {suggest(name, labels)}"
    )


def _named(labels: Sequence[str], role: str, names: str) -> Iterator[Match]:
    found = ((_rank(label, role, names), index) for index, label in enumerate(labels))
    for _, index, unit in sorted((rank[0], index, rank[1]) for rank, index in found if rank):
        yield Match(index, unit)
    for name in filter(_WILDCARD.search, names.split(",")):
        if len(fits := columns_like(labels, name)) == 1:
            yield Match(fits[0], None)


def columns_like(labels: Sequence[str], name: str) -> list[int]:
    """In the name, `*` stands for any text and `{n}` for a number."""
    parts = _WILDCARD.split(name)
    pattern = "".join(_WILDCARDS.get(part) or re.escape(name_key(part)) for part in parts)
    return [k for k, label in enumerate(labels) if re.fullmatch(pattern, name_key(label))]


def has_names(labels: Sequence[str], lists: Sequence[str]) -> bool:
    """Whether the labels have all the names of one of these lists, with or without a unit."""
    keys = {key for label in labels for key, _ in spellings(label)} if lists else set()
    return any(_keys(names).keys() <= keys for names in lists)


@lru_cache(2**16)
def _rank(label: str, role: str, names: str) -> tuple[float, Unit | None] | None:
    """The place of the label among `names`, and its unit. None if it is not among them."""
    keys, quantity = _keys(names), QUANTITIES.get(role)
    if quantity in ("voltage", "current") and (unit := _whole_unit(label, quantity)):
        return len(keys), unit
    if label.strip() in ("t", "T") and (label.strip() == "t") != (quantity == "time"):
        return None
    if role == "cell" and re.fullmatch(r"cell[ _#(\[-]*1[)\]]?", fold(label)):
        return None  # the first cell of a pack
    for key, unit_text in spellings(label):
        if key in keys:
            rank, needs_unit = keys[key]
            if quantity and unit_text and (unit := parse_unit(quantity, unit_text)):
                return rank, unit
            if not needs_unit and (unit_text is None or _is_plain(unit_text, role)):
                return rank, None
            if (
                quantity
                and (unreadable := unreadable_unit(label))
                and fold(unreadable) == unit_text
            ):
                return rank + 0.5, None  # after a readable one; `assign_roles` refuses it by name
    return None


@lru_cache(256)
def _keys(names: str) -> dict[str, tuple[int, bool]]:
    ranked = reversed(list(enumerate(names.split(","))))
    plain = ((rank, name) for rank, name in ranked if not _WILDCARD.search(name))
    return {name_key(name): (rank, name.endswith("()")) for rank, name in plain}


def _whole_unit(label: str, quantity: str) -> Unit | None:
    """The unit, if the whole label is one, such as "mAmps". "U[V]" is not a microvolt."""
    bare = re.sub("[-.]", "", label) if quantity == "charge" else label  # as in "Amp-hr"
    return parse_unit(quantity, label) if bare.strip("()[] ").isalpha() else None


def _is_plain(unit_text: str, role: str) -> bool:
    if role == "date":
        return bool(parse_unit("time", unit_text))
    return role not in QUANTITIES and unit_text in ("1", "#")


def unit_in(label: str, quantity: str | None) -> Unit | None:
    """The unit of this quantity that a label ends with, or is."""
    if quantity is None:
        return None
    units = (parse_unit(quantity, text) for _, text in spellings(label) if text)
    return next(filter(None, units), _whole_unit(label, quantity) if len(label) > 1 else None)


def candidate_columns(labels: Sequence[str], role: str) -> list[int]:
    """The columns that could be the time, voltage or current, though none has a known name."""
    found = []
    for index, label in enumerate(labels):
        words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", label)
        if len(label) < 60 and not _NO_MEASUREMENT.search(fold(words).rpartition(" ")[0] or words):
            other_unit = re.search(r"[(\[]", label) and not unreadable_unit(label)
            named = role in fold(words).split() and not other_unit
            if named or unit_in(label, role):
                found.append(index)
    return found
