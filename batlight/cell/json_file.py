"""A cell model as a JSON file, in volts and ohms. docs/cell.md describes the keys."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from batlight.errors import BatlightError
from batlight.io.atomic import atomic_write

FORMAT_VERSION = 1
_DIGITS = 9  # enough to give each float32 back exactly


def write(cell: Any, path: Path) -> None:
    arrays = {name: values.double().numpy(force=True) for name, values in cell.named_buffers()}
    one_c = cell.rated_capacity_ah
    ocv, bent, series, *pairs, hysteresis = np.split(
        arrays["tables"], np.cumsum(cell.table_rows[:-1])
    )
    content = {
        "cell_model_version": FORMAT_VERSION,
        "rated_capacity_ah": one_c,
        "soc_percent": arrays["soc_knots"],
        "temperature_celsius": arrays["celsius_knots"],
        "ocv_volt": ocv.squeeze(),
        "hysteresis_volt": hysteresis[0],
        "cold_factor_per_kelvin": arrays["per_kelvin"],
        "series_ohm": series / one_c,
        "butler_volmer_ohm": bent / one_c,
        "butler_volmer_bend": cell.bend,
        "rc_time_constants_s": cell.time_constants_s,
        "rc_ohm": np.array(pairs) / one_c,
        "steady_ohm": arrays["resistance"] / one_c,
        "rest_error_volt": arrays["rest_error"],
        "load_error_ohm": arrays["load_error"] / one_c,
        "fitted_temperatures_celsius": arrays["celsius_range"],
        "fitted_load_centre": arrays["usual_load"],
        "fitted_load_whitening": arrays["whitening"],
    }
    text = json.dumps({key: np.asarray(v).tolist() for key, v in content.items()}, indent=2)
    text = re.sub(r"-?\d+\.\d+(e[-+]\d+)?", lambda number: f"{float(number[0]):.{_DIGITS}g}", text)
    text = re.sub(r"\[([^][]*)\]", lambda row: f"[{' '.join(row[1].split())}]", text)  # a line each
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        file.write(f"{text}\n".encode())


def read(cls: Any, path: Path) -> Any:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise BatlightError(f"It cannot be read as JSON ({error}).") from error
    version = content.get("cell_model_version") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise BatlightError("It is no cell model. Give a file that CellModel.save wrote.")
    if version > FORMAT_VERSION:
        raise BatlightError(f"It has version {version}, which is too new. Upgrade batlight.")

    def numbers(key: str, *shapes: tuple[int, ...], positive: bool = False) -> Any:
        """Without `shapes`, a list of any length."""
        try:
            values = np.asarray_chkfinite(content[key], float)
        except (KeyError, TypeError, ValueError) as error:
            fault = "must hold numbers, in rows of one length" if key in content else "is missing"
            raise BatlightError(f"{key} {fault}.") from error
        if values.shape not in (shapes := shapes or ((values.size,),)):
            raise BatlightError(f"{key} must have the shape {shapes[0]}, not {values.shape}.")
        if positive and (values <= 0).any():
            raise BatlightError(f"{key} must be positive.")
        return values[()]

    socs, temperatures = numbers("soc_percent"), numbers("temperature_celsius")
    for key, knots in {"soc_percent": socs, "temperature_celsius": temperatures}.items():
        if len(knots) < 2 or (np.diff(knots) <= 0).any():
            raise BatlightError(f"{key} must hold two or more numbers that rise.")
    if np.ptp(np.diff(temperatures)) > 1e-3:
        raise BatlightError("temperature_celsius must be evenly spaced.")
    one_c = numbers("rated_capacity_ah", (), positive=True)
    table, pieces = (len(temperatures), len(socs)), (len(temperatures), len(socs) - 1)
    ocv = numbers("ocv_volt", table[1:], table)
    cell = cls(
        one_c,
        time_constants_s=numbers("rc_time_constants_s", positive=True).tolist(),
        knots=table[::-1],
        bend=float(numbers("butler_volmer_bend", (), positive=True)),
        ocv_by_temperature=ocv.ndim == 2,
    )
    ohms = [numbers("butler_volmer_ohm", table), numbers("series_ohm", table)]
    ohms += list(numbers("rc_ohm", (cell.pairs, *table) if cell.pairs else (0,)))
    cell.set_buffers(
        soc_knots=socs,
        celsius_knots=temperatures,
        per_kelvin=numbers("cold_factor_per_kelvin", ()),
        tables=np.vstack([ocv, one_c * np.vstack(ohms), numbers("hysteresis_volt", table[1:])]),
        resistance=one_c * numbers("steady_ohm", pieces),
        rest_error=numbers("rest_error_volt", pieces[-ocv.ndim :], positive=True),
        load_error=one_c * numbers("load_error_ohm", pieces),
        celsius_range=numbers("fitted_temperatures_celsius", (2,)),
        usual_load=numbers("fitted_load_centre", tuple(cell.usual_load.shape)),
        whitening=numbers("fitted_load_whitening", tuple(cell.whitening.shape)),
    )
    if (cell.load_error < 0).any() or cell.celsius_range.diff() < 0:
        raise BatlightError("load_error_ohm is negative, or fitted_temperatures_celsius falls.")
    return cell
