"""`batlight inspect`."""

import json
import math
from pathlib import Path
from typing import Any

import pandas as pd

from batlight.cli.files import FileParser, read_options
from batlight.cli.layout import write_draft
from batlight.io.joining import by_cell
from batlight.io.reading import Reading, read_file
from batlight.io.table import CURRENT, CYCLE, TIME, UNIX_TIME, VOLTAGE, cell_number


def run(command: str, arguments: list[str]) -> None:
    parser = FileParser(command, "Show how a cycler file is understood, and what was repaired.")
    parser.add_argument("file", metavar="FILE")
    parser.add_argument("--json", action="store_true", help="print a JSON object")
    draft_help = "write a YAML file for --layout, to complete; the file may be one that is refused"
    parser.add_argument("--draft", type=Path, metavar="OUT", help=draft_help)
    flags = parser.parse_args(arguments)
    if flags.draft:
        write_draft(Path(flags.file), read_options(flags), flags.draft)
        print(f"Wrote {flags.draft}. Complete it, and check it with inspect --layout.")
        return
    facts = _facts(read_file(flags.file, read_options(flags)))
    print(json.dumps(facts, indent=2) if flags.json else _as_text(facts))


def _facts(reading: Reading) -> dict[str, Any]:
    table, cells = reading.table, by_cell(reading.table)
    start_s = table[UNIX_TIME].min() if UNIX_TIME in table else math.nan
    return {
        "file": str(reading.path),
        "reader": reading.reader,
        "container": reading.container,
        "rows": len(table),
        "duration_s": sum(float(t[TIME].iloc[-1] - t[TIME].iloc[0]) for t in cells.values()),
        "start_utc": None if math.isnan(start_s) else str(pd.Timestamp(int(start_s), unit="s")),
        "voltage_min": float(table[VOLTAGE].min()),
        "voltage_max": float(table[VOLTAGE].max()),
        "current_min": float(table[CURRENT].min()),
        "current_max": float(table[CURRENT].max()),
        "cycles": sum(t[CYCLE].nunique() for t in cells.values()) if CYCLE in table else None,
        "cells": [name for name in cells if name is not None],
        "cell_voltages": sum(cell_number(name) is not None for name in table),
        "columns": reading.columns,
        "other_columns": [k for k in table if k not in reading.columns and cell_number(k) is None],
        "notes": reading.notes,
    }


def _as_text(facts: dict[str, Any]) -> str:
    width = max(map(len, facts["columns"]))
    fields = {
        "File": [facts["file"]],
        "Read as": [f"{facts['reader']}: {facts['container']}"],
        "Rows": [f"{facts['rows']:,} over {facts['duration_s']:,.1f} s"],
        "Start": [facts["start_utc"] and f"{facts['start_utc']} UTC"],
        "Voltage": ["{voltage_min:.6g} to {voltage_max:.6g} V".format(**facts)],
        "Current": ["{current_min:.6g} to {current_max:.6g} A; positive charges".format(**facts)],
        "Cycles": [facts["cycles"] or "not numbered; they are found from the current"],
        "Cells": [", ".join(facts["cells"])],
        "Pack": [
            facts["cell_voltages"] and "the voltages of {cell_voltages} cells".format(**facts)
        ],
        "Columns": [
            f"{name:<{width}}  from {column['source']!r}"
            + (f" in {column['unit']}" if column["unit"] else "")
            for name, column in facts["columns"].items()
        ],
        "Also kept": [", ".join(map(repr, facts["other_columns"]))],
        "Notes": facts["notes"] or ["none: nothing was assumed, repaired or left out"],
    }
    return "\n".join(
        f"{'' if number else name:<11}{line}"
        for name, lines in fields.items()
        for number, line in enumerate(filter(None, lines))
    )
