"""What a user can state about a file if its content is ambiguous."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Literal, get_args

from batlight.errors import BatlightError, suggest
from batlight.io.parsing.units import EXAMPLES, parse_unit
from batlight.io.parsing.zones import is_zone
from batlight.io.roles import QUANTITIES, ROLE_BY_NAME, ROLES

Sign = Literal["charge-positive", "discharge-positive"]
Decimal = Literal["point", "comma"]
DateOrder = Literal["dmy", "mdy", "ymd"]
Backwards = Literal["sort", "join", "drop"]

CHOICES = {"sign": Sign, "decimal": Decimal, "date_order": DateOrder, "backwards": Backwards}

# This note is printed as information, and not as a warning.
READ_AS_TRAINED = "It was read like the training files, as it has their columns."


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a file. Whatever is not stated here is found from its content.

    Args:
        reader: The reader plugin to use.
        columns: By role, the name of the file's column, or its number from 1. The roles are time,
            step_time, date, voltage, current, temperature, ambient_temperature, cycle, step, state
            and cell. The name `none` leaves a role empty.
        units: By role, the unit of the file's values, such as mA or min.
        sign: Which direction of current is positive in the file.
        sheet: The sheet of a workbook, or the variable of a MATLAB file.
        encoding: The encoding of a text file.
        decimal: The decimal mark.
        date_order: The order of day, month and year.
        backwards: Where time runs backwards: sort the rows, join the pieces end to end, or drop the
            rows that lie behind.
        long_form: If the file has a row for each signal and time: the names of the columns with
            the `time`, the `signal` and the `value`, and with the `unit` if there is one.
        placeholders: Numbers that mean "no value", such as 65535; or such a list for each column,
            by its name.
        dbc: The DBC file that describes the frames of a CAN log.
        time_zone: The zone of dates that have no offset, such as Europe/Berlin or +02:00.
        header_rows: The numbers of the rows that together name the columns, from 1. The last may
            hold the units.
    """

    reader: str | None = None
    columns: dict[str, str | int] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    sign: Sign | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: Decimal | None = None
    date_order: DateOrder | None = None
    backwards: Backwards | None = None
    long_form: dict[str, str] = field(default_factory=dict)
    placeholders: list[float] | dict[str, list[float]] = field(default_factory=list)
    dbc: str | None = None
    time_zone: str | None = None
    header_rows: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        for key, known in (("columns", ROLES), ("units", QUANTITIES)):
            stated = {ROLE_BY_NAME.get(k, k): str(v) for k, v in getattr(self, key).items()}
            for role in stated.keys() - known:
                raise BatlightError(f"{key}: there is no role {role!r}. {suggest(role, known)}")
            object.__setattr__(self, key, stated)
        if self.long_form and self.long_form.keys() - {"unit"} != {"time", "signal", "value"}:
            raise BatlightError(
                "long_form needs the columns time, signal and value, and may name unit."
            )
        lists = self.placeholders
        for own in lists.values() if isinstance(lists, dict) else [lists]:
            if not isinstance(own, list | tuple) or not all(isinstance(v, Real) for v in own):
                raise BatlightError("placeholders must be numbers, as in [65535] or {Temp: [255]}.")
        if not all(isinstance(number, int) and number > 0 for number in self.header_rows):
            raise BatlightError("header_rows must be the numbers of rows from 1, such as [1, 2].")
        if self.time_zone and not is_zone(self.time_zone):
            raise BatlightError(
                f"There is no time zone {self.time_zone!r}. Use one like Europe/Berlin or +02:00."
            )
        if "none" in (self.columns.get("voltage"), self.columns.get("current")):
            raise BatlightError("columns: voltage and current cannot be none. Name their columns.")
        for role, unit in self.units.items():
            if not parse_unit(QUANTITIES[role], unit):
                examples = EXAMPLES[QUANTITIES[role]]
                raise BatlightError(f"{unit!r} is not a unit of {role}. Use one like {examples}.")
        for key, choices in CHOICES.items():
            if (value := getattr(self, key)) not in (None, *get_args(choices)):
                raise BatlightError(
                    f"{key} cannot be {value!r}. {suggest(value, get_args(choices))}"
                )
        try:
            "a".encode(self.encoding or "ascii")
        except LookupError:
            raise BatlightError(
                f"There is no encoding {self.encoding!r}. Use one like utf-8, cp1252 or gbk."
            ) from None
