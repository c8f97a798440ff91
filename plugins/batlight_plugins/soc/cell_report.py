"""The scores and the plots of a model's cell model."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from batlight.cell import CellModel
from batlight.data import ASSUMED_CELSIUS, counted_ah
from batlight.io import SURFACE_TEMPERATURE, TIME
from batlight_plugins.soc.data.stretches import Stretch

_PULSE_S = 10.0
_MAX_RECORDINGS = 3  # in the plot


def simulated_rows(cell: CellModel, stretches: Sequence[Stretch]) -> pd.DataFrame:
    """The voltage from the currents and temperatures. Each stretch starts at its reference SOC."""
    tables = []
    for stretch in stretches:
        signals = dict(zip(stretch.sampler.signals, stretch.signals.T, strict=True))
        volt, ampere = stretch.signals.T[:2]
        celsius = signals.get(SURFACE_TEMPERATURE, ASSUMED_CELSIUS)
        step_s = np.diff(stretch.time_s, prepend=stretch.time_s[0])
        soc_percent, _ = cell.soc_after(counted_ah(stretch.time_s, ampere), stretch.soc_percent[0])
        predicted = cell.voltage(soc_percent, ampere, celsius, step_s)
        columns = {TIME: stretch.time_s, "measured": volt, "predicted": predicted}
        tables.append(pd.DataFrame(columns).assign(recording=stretch.recording))
    rows = pd.concat(tables, ignore_index=True)
    return rows.assign(error_mv=1000 * (rows["predicted"] - rows["measured"]))


def mae_by_recording(rows: pd.DataFrame) -> dict[str, float]:
    """In mV."""
    return rows["error_mv"].abs().groupby(rows["recording"], sort=False).mean().to_dict()


def plot_cell_model(cell: CellModel, training_ranges: Mapping[str, Sequence[float]]) -> Figure:
    figure = Figure(figsize=(11, 4), dpi=110, layout="constrained")
    ocv, resistance = figure.subplots(1, 2)
    socs, one_c = cell.soc_knots.numpy(), cell.rated_capacity_ah
    ocv.plot(socs, cell.ocv(socs), marker=".")
    ocv.set(title="Open-circuit voltage", xlabel="SOC / %", ylabel="voltage / V")
    coldest, warmest = training_ranges.get(SURFACE_TEMPERATURE, [ASSUMED_CELSIUS] * 2)
    for celsius in np.unique(np.linspace(coldest, warmest, 5).round()):
        volts = [cell.voltage(soc, np.array([0, -one_c]), celsius, _PULSE_S) for soc in socs]
        milliohm = -1000 * np.diff(volts)[:, 0] / one_c
        resistance.plot(socs, milliohm, label=f"{celsius:.0f} °C")
    title = f"Resistance in a 1C discharge of {_PULSE_S:g} s"
    resistance.set(title=title, xlabel="SOC / %", ylabel="resistance / mΩ")
    resistance.legend(frameon=False)
    return figure


def plot_voltage(rows: pd.DataFrame) -> Figure:
    """The best, a middle and the worst recording."""
    errors = pd.Series(mae_by_recording(rows)).sort_values()
    shown = errors.iloc[np.unique(np.linspace(0, len(errors) - 1, _MAX_RECORDINGS, dtype=int))]
    figure = Figure(figsize=(max(4.5 * len(shown), 11), 5), dpi=110, layout="constrained")
    axes = figure.subplots(2, len(shown), sharex="col", squeeze=False, height_ratios=(2, 1))
    for (level, error), (name, mae) in zip(axes.T, shown.items(), strict=True):
        part = rows[rows["recording"] == name]
        hours = (part[TIME] - part[TIME].iloc[0]) / 3600
        level.plot(hours, part["measured"], color="0.7", linewidth=2, label="measured")
        level.plot(hours, part["predicted"], linewidth=0.6, label="predicted")
        level.set_title(f"{name}: MAE {mae:.1f} mV", parse_math=False)
        error.axhline(0, color="0.7", linewidth=1)
        error.plot(hours, part["error_mv"], linewidth=0.6)
        error.set_xlabel("time / h")
    axes[0, 0].set_ylabel("voltage / V")
    axes[1, 0].set_ylabel("error / mV")
    figure.legend(handles=axes[0, 0].lines, loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle("The voltage that the cell model predicts from the current and the temperature")
    return figure
