"""The pack around a model of one cell. The model follows the mean cell, and a filter the others."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from batlight.data import ESTIMATE, PAUSE_S, SAMPLE, SPREAD, STATUS, TRUSTED, Batch, Battery, Cause
from batlight.io import EXTREME_VOLTAGES, SURFACE_TEMPERATURE, cell_number
from batlight.nn import CURVES, Cells, Extension, Model, Outputs, State
from batlight_plugins.pack import cells, differences, report
from batlight_plugins.pack.mean_cell import Common, MeanCell, Sampled
from batlight_plugins.pack.usable import Known, remembered, usable
from batlight_plugins.soc.circuit import CircuitFollower
from batlight_plugins.soc.limits.cells import Limiting
from batlight_plugins.soc.limits.extension import COLUMNS, Ends, Limits, LimitsExtension
from batlight_plugins.soc.limits.plots import figures
from batlight_plugins.soc.target import SOH_COLUMNS

_MAX_CELL_VOLT = 5.0  # a model with a higher OCV is one of a whole pack
_LEAST_VOLT, _ABOVE_FULL_VOLT = 0.3, 0.6  # a reading beyond these is impossible
_DEAD_CELSIUS = -40.0
_MOSTLY = 0.5
_CENTRE_VOLT = 0.05  # a cell that is further from the others counts less in the mean voltage


def extend(model: Model, battery: Battery) -> Extension | None:
    """The entry point for models of the SOC."""
    assert model.cell is not None
    if battery.cells and not model.spec.pack and model.cell.ocv(50) < _MAX_CELL_VOLT:
        return PackExtension(model, battery)
    return LimitsExtension(model, battery) if battery.voltage_limits else None


class PackExtension(Extension):
    """Gives the pack's usable SOC and capacity in place of the mean cell's."""

    extras = (*SOH_COLUMNS, "soc_spread_percent", "lowest_cell", "highest_cell")
    numbers, findings = extras[-2:], cells.FINDINGS
    causes = (
        Cause(
            "stray_cell",
            "The voltage of a cell does not follow the others. That cell or its sensor is failing. "
            "See the findings (--cells), and measure the cell by hand.",
        ),
    )

    def __init__(self, model: Model, battery: Battery) -> None:
        super().__init__()
        self.follower, self.battery = CircuitFollower(model), battery
        self.readings, cell = (*battery.cells, *battery.balancing), self.follower.cell
        self.count, self.extremes = len(battery.cells), battery.cells == EXTREME_VOLTAGES
        numbers = [cell_number(column) for column in battery.cells]
        self.names = [0 if n is None else n + (0 in numbers) for n in numbers]
        self.curves = tuple(k.replace("voltage_volt", "soc_percent") for k in battery.cells)
        self.rated_ah = battery.rated_capacity_ah or cell.rated_capacity_ah
        self.signals = model.spec.sampler.signals
        self.possible = _LEAST_VOLT, cell.ocv(100) + _ABOVE_FULL_VOLT
        self.mean_cell = MeanCell(cell, self.follower.period_s, self.extremes)
        self.limits = Limits(self.follower, battery) if battery.voltage_limits else None
        self.requested = COLUMNS if self.limits else ()

    def _possible(self, readings: Tensor) -> Tensor:
        """The cells' voltages, with 0 for an impossible one."""
        volt = readings[..., : self.count]
        return torch.where((volt > self.possible[0]) & (volt < self.possible[1]), volt, 0.0)

    def merged(self, signals: Tensor, readings: Tensor) -> Tensor:
        volt, columns = self._possible(readings), list(signals.split(1, -1))
        mean = differences.centre(volt, (volt > 0).to(volt), _CENTRE_VOLT)
        columns[0] = torch.where(mean > 0, mean, columns[0])
        if SURFACE_TEMPERATURE in self.signals:
            celsius = columns[place := self.signals.index(SURFACE_TEMPERATURE)]
            columns[place] = torch.where(celsius <= _DEAD_CELSIUS, torch.nan, celsius)
        return torch.cat(columns, -1)

    def made_up_readings(self, signals: np.ndarray) -> np.ndarray:
        rng, readings = np.random.default_rng(0), super().made_up_readings(signals)
        c_rate = signals[:, 1:2] / self.follower.cell.rated_capacity_ah
        offsets, resistances = rng.normal(0, 0.008, (2, self.count))
        readings[:, : self.count] = signals[:, :1] + offsets + resistances * c_rate
        readings[len(readings) // 5 :, 0] = 65.535
        readings[len(readings) // 4 : len(readings) // 3, self.count :] = 1
        return readings

    def initial_state(self, batch_size: int) -> State:
        mean = torch.zeros(batch_size, 1, differences.STATES, self.count)
        past, *own = (
            torch.zeros(batch_size, 1, self.count) for _ in differences.Differences._fields
        )
        common = tuple(Common.zeros(batch_size))
        limits = self.limits.initial_state(batch_size) if self.limits else ()
        return self.follower.initial_state(batch_size), common, (mean, *own), (past,), *limits

    def advance(self, outputs: Outputs, batch: Batch, state: State) -> tuple[Outputs, State]:
        old = Known.of(state)
        followed = self.follower.follow(outputs, batch, old.circuit)
        sampled = self._sampled(batch)
        shared, common = self.mean_cell.share(followed, sampled, old.common)
        each = differences.follow(shared, old.each, self.mean_cell.potentials)
        new = Known(followed.circuit, common, each, remembered(shared.days, common, each, old.past))
        pack = usable(new, torch.tensor(self.names).float())
        added = dict(zip(self.extras, pack.extras, strict=True))
        added |= {ESTIMATE: pack.soc, CURVES: pack.socs}
        added[STATUS] = (each.stray.amax(-1) > cells.MAX_STRAY).float()
        if SPREAD in outputs:
            added[SPREAD] = outputs[SPREAD] * pack.half_width / new.circuit.half_width
        if not self.limits:
            return added, new
        read = (sampled.volt > 0) & (each.unseen < _MOSTLY)
        apart = torch.where(read, sampled.volt - followed.spot_volt[..., None], 0.0)
        trusted = (
            outputs[TRUSTED] & (added[STATUS] == 0) & (each.unseen.amax(-1) < cells.MAX_UNSEEN)
        )
        ends = Ends(
            pack.held, pack.room, torch.stack([apart.amin(-1), apart.amax(-1)], -1), trusted
        )
        return added, (*new, *self.limits.advance(followed, ends, state[len(new) :]))

    def on_request(self, state: State) -> Outputs:
        assert self.limits is not None
        known = Known.of(state)
        mean, usual = known.each.mean, self.follower.pulse_volt(known.circuit)[..., None]
        drops = mean[..., differences.JOINT, :] + usual * mean[..., differences.DROP, :]
        each = Limiting(*known.socs_and_sizes(), drops.abs() if self.extremes else drops)
        return self.limits.columns(known.circuit, each, state[len(known) :])

    def figures(self, table: pd.DataFrame) -> dict[str, Any]:
        return figures(table) if self.limits else {}

    def _sampled(self, batch: Batch) -> Sampled:
        sample = batch.context[SAMPLE]
        readings = sample[..., len(self.signals) :]
        flags = [torch.zeros_like(sample[..., :1]), (readings[..., self.count :].abs() > 0).float()]
        return Sampled(
            volt=self._possible(readings),
            mean_volt=sample[..., 0].nan_to_num(),
            balancing=torch.cat(flags, -1).amax(-1),
            repeats=(batch.context[PAUSE_S] / self.follower.period_s).clamp(min=1),
        )

    def per_cell(self, state: State) -> Outputs:
        circuit = Known.of(state).circuit
        usual, error = self.follower.pulse_volt(circuit), self.follower.drop_error(circuit, -1)
        return cells.columns(Known.of(state, (0, 0)), usual[0, 0], error[0, 0], self.rated_ah)

    def cells(self, state: State) -> Cells | None:
        return (
            None
            if self.extremes
            else report.cells_of(
                self.per_cell(state), self.names, float(Known.of(state).common.doubted)
            )
        )

    def notes(self, state: State) -> list[str]:
        common, notes = Known.of(state).common, []
        if self.extremes:
            notes.append(
                "The log has only the lowest and the highest cell voltage. They give the spread "
                "and the usable SOC. They cannot tell which cell it is, nor whether it has lost "
                "capacity, leaks or is only out of balance. Log the voltage of every cell for that."
            )
        elif self.count != self.battery.series:
            notes.append(
                f"The log has the voltages of {self.count} cells, but the pack has "
                f"{self.battery.series}. The estimates leave out the others."
            )
        if Known.of(state).each.unseen.amin() > _MOSTLY:
            notes.append(
                "In the last hours, the cell voltages are mostly missing or impossible. So the "
                "estimate follows the pack's voltage. Check that the cell voltages are in volts."
            )
        if failed := round(float(common.failed)):
            notes.append(f"Missing or impossible cell voltages set aside: about {failed:,}.")
        if balanced_h := float(common.balanced_h):
            notes.append(
                f"Cells were balanced for {balanced_h:.3g} h of {24 * float(common.days):,.0f}, by "
                f"{self.battery.balancing[0]!r}. What a cell lost then is not taken for a leak."
            )
        return notes + (self.limits.notes(state[len(Known._fields) :]) if self.limits else [])
