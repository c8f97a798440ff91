"""The pack around a model of one cell. The model follows the mean cell, and a filter the others."""

import numpy as np
import torch
from torch import Tensor

from batlight.cell.electrodes import electrodes
from batlight.data import ESTIMATE, PAUSE_S, SAMPLE, SPREAD, STATUS, Batch, Battery, Cause
from batlight.io import EXTREME_VOLTAGES, SURFACE_TEMPERATURE, cell_number
from batlight.nn import Cells, Extension, Model, Outputs, State
from batlight.ops import linear_recurrence
from batlight_plugins.pack import cells, differences, noise, report
from batlight_plugins.pack.differences import Common, Differences, Shared, on_curve
from batlight_plugins.soc.circuit import BIAS, Circuit, CircuitFollower, Followed
from batlight_plugins.soc.heads.bms.linear_filter import run_filter
from batlight_plugins.soc.target import SOH_COLUMNS

_MAX_CELL_VOLT = 5.0  # a model with a higher OCV is one of a whole pack
_BELOW_EMPTY_SHARE, _ABOVE_FULL_VOLT = 0.5, 0.6  # a reading beyond these is impossible
_DEAD_CELSIUS = -40.0
_CENTRE_VOLT = 0.05
_SLOPE_POINTS = 2.0  # the gain takes the slope over this reach, to each side
_MEMORY_H = 10.0  # of a cell's share of failed readings, and of its misfit
_DOUBTED_FACTOR = 2.0  # on the noise, while the mean cell's estimate is not trusted
_MAX_C_RATE = 100.0
_COARSE = 4  # the voltage is looked up at every such point of the curves
_MAX_DOUBT = 25.0


def extend(model: Model, battery: Battery) -> Extension | None:
    """The entry point for models of the SOC."""
    assert model.cell is not None
    if model.spec.pack or model.cell.ocv(50) > _MAX_CELL_VOLT:
        return None
    return PackExtension(model, battery)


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
    potentials: Tensor
    prior: Tensor

    def __init__(self, model: Model, battery: Battery) -> None:
        super().__init__()
        self.follower, self.battery = CircuitFollower(model), battery
        self.readings, cell = (*battery.cells, *battery.balancing), self.follower.cell
        self.count, self.extremes = len(battery.cells), battery.cells == EXTREME_VOLTAGES
        self.names = [cell_number(column) or 0 for column in battery.cells]
        self.curves = tuple(k.replace("voltage_volt", "soc_percent") for k in battery.cells)
        self.rated_ah = battery.rated_capacity_ah or cell.rated_capacity_ah
        self.signals = model.spec.sampler.signals
        self.possible = _BELOW_EMPTY_SHARE * cell.ocv(0), cell.ocv(100) + _ABOVE_FULL_VOLT
        socs = differences.CURVE_START + np.arange(differences.CURVE_POINTS)
        knots = cell.soc_knots.double().numpy()
        potentials = torch.tensor(electrodes(knots, cell.ocv(knots), socs)).float()
        self.register_buffer("potentials", potentials)
        self.register_buffer("prior", noise.prior())

    def _possible(self, readings: Tensor) -> Tensor:
        """The cells' voltages, with 0 for an impossible one."""
        volt = readings[..., : self.count]
        return torch.where((volt > self.possible[0]) & (volt < self.possible[1]), volt, 0.0)

    def merged(self, signals: Tensor, readings: Tensor) -> Tensor:
        volt, columns = self._possible(readings), list(signals.split(1, -1))
        mean = cells.centre(volt, (volt > 0).to(volt), _CENTRE_VOLT)
        columns[0] = torch.where(mean > 0, mean, columns[0])
        if SURFACE_TEMPERATURE in self.signals:
            celsius = columns[place := self.signals.index(SURFACE_TEMPERATURE)]
            columns[place] = torch.where(celsius == _DEAD_CELSIUS, torch.nan, celsius)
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
        states, shape = differences.STATES, (batch_size, 1)
        common = torch.zeros(*shape, states, states), *torch.zeros(len(Common._fields) - 1, *shape)
        own = torch.zeros(len(Differences._fields) - 1, *shape, self.count)
        each = torch.zeros(*shape, states, self.count), *own
        copies = (tuple(part.clone() for part in parts) for parts in (common, each, own[:1]))
        return self.follower.initial_state(batch_size), *copies

    def advance(self, outputs: Outputs, batch: Batch, state: State) -> tuple[Outputs, State]:
        old = Circuit(*state[0]), Common(*state[1]), Differences(*state[2])
        followed = self.follower.follow(outputs, batch, old[0])
        shared, common = self._shared(followed, batch, *old[:2])
        each = differences.follow(shared, old[2], self.potentials)
        circuit, levels = followed.circuit, cells.past_levels(shared.days, common, each, *state[3])
        pack = cells.usable(circuit, common, each, torch.tensor(self.names).float())
        added = dict(zip(self.extras, pack.extras, strict=True))
        added |= {ESTIMATE: pack.soc, "curves": pack.socs}
        added[STATUS] = (each.stray.amax(-1) > cells.MAX_STRAY).float()
        if SPREAD in outputs:
            added[SPREAD] = outputs[SPREAD] * pack.half_width / circuit.half_width
        parts = circuit, common, each, [levels]
        return added, tuple(tuple(field[:, -1:].clone() for field in part) for part in parts)

    def _shared(
        self, followed: Followed, batch: Batch, before: Circuit, old: Common
    ) -> tuple[Shared, Common]:
        circuit, times, levels = followed.circuit, followed.times, noise.LEVELS
        sample = batch.context[SAMPLE]
        readings = sample[..., len(self.signals) :]
        volt = self._possible(readings)
        count = (volt > 0).float().sum(-1)
        mean_volt, usable = torch.where(count > 0, sample[..., 0], 0.0), count > 1
        c_rate = sample[..., 1] / self.follower.cell.rated_capacity_ah
        c_rate = torch.where(c_rate.abs() < _MAX_C_RATE, c_rate, circuit.c_rate)
        flags = torch.cat([0 * volt[..., :1], (readings[..., self.count :].abs() > 0).float()], -1)
        balancing, hours = flags.amax(-1), (times.awake_s + times.asleep_s) / 3600
        balanced_h = hours * torch.maximum(balancing, _earlier(balancing, old.balancing))

        pairs = circuit.states[..., :-2]
        soc = torch.where(followed.doubted, self._read_soc(circuit), circuit.soc)
        # Lost lithium has slid the mean cell's anode along its cathode, which lags under load.
        lost = levels.lithium_share * (100 - circuit.sohs[..., 0]).clamp(min=0)
        slides = torch.stack([1 - soc / 100, -soc / 100], -1)
        lag = levels.surface_points * pairs[..., -1]
        places = torch.stack([soc + lag, soc], -1) + lost[..., None] * slides
        low, at, high = (
            torch.stack(
                [on_curve(self.potentials[k], places[..., k] + move)[0] for k in (0, 1)], -1
            )
            for move in (-_SLOPE_POINTS, 0, _SLOPE_POINTS)
        )
        signs, lever = torch.tensor([1.0, -1.0]), cells.lever(soc)
        slopes = signs * (high - low) / (2 * _SLOPE_POINTS)
        ocv, slope, per_lithium = ((part).sum(-1) for part in (signs * at, slopes, slopes * slides))
        loads = [c_rate, followed.drop_volt, pairs[..., -1]]
        if self.extremes:  # the cell with the highest resistance is the lowest in a discharge only
            loads = [load.abs() for load in loads]
        one = torch.ones_like(slope)
        doubt = circuit.half_width.clamp(max=_MAX_DOUBT)
        bias = 1 + slope * doubt.square() * (levels.bias_per_doubt / levels.bias)
        observation = torch.stack(
            [slope, slope * lever, per_lithium, 0 * one, one, bias, *loads], -1
        )

        # The cells and the current are not sampled together, so a changing load counts less.
        change = (c_rate - _earlier(c_rate, old.c_rate)).abs() + (c_rate - circuit.c_rate).abs()
        error = levels.load_noise * (c_rate.abs() + pairs[..., 0].abs()) / 2
        error = levels.rest_noise + error + levels.change_noise * change
        repeats = (batch.context[PAUSE_S] / self.follower.period_s).clamp(min=1)
        variance = repeats * torch.where(followed.doubted, _DOUBTED_FACTOR * error, error).square()
        observation = observation * usable[..., None]
        points = (soc - _earlier(soc, old.soc)).abs()
        system = noise.system_of(observation, variance, hours / 24, points, balanced_h)
        prior = torch.where((before.started == 0)[..., None, None], self.prior, old.covariance)
        covariance = run_filter(system, torch.zeros_like(prior[..., 0]), prior)[1]
        gain = (covariance * observation[..., None, :]).sum(-1) / variance[..., None]

        read_h = (count > 0) * (self.follower.period_s / 3600)
        sums = (read_h, hours / 24, balanced_h, (count > 0) * (self.count - count) / repeats)
        totals = [total + added.cumsum(1) for total, added in zip(old[1:5], sums, strict=True)]
        rate = read_h / totals[0].clamp(1e-6, _MEMORY_H)
        doubt = linear_recurrence(1 - rate, rate * doubt, old.doubt)
        common = Common._make([covariance, *totals, doubt, soc, mean_volt, c_rate, balancing])
        return Shared(
            volt=volt,
            observation=observation,
            gain=gain,
            days=hours / 24,
            bias_kept=system.transition[..., differences.BIAS],
            lever=lever,
            places=places,
            slides=slides,
            ocv=ocv,
            beside=mean_volt - ocv,
            slope=slope,
            variance=variance / (1 - (gain * observation).sum(-1)).clamp(min=1e-3),
            moved=mean_volt - _earlier(mean_volt, old.volt),
            rate=rate,
        ), common

    def _read_soc(self, circuit: Circuit) -> Tensor:
        """The SOC that the voltage shows."""
        ocv = (self.potentials[0] - self.potentials[1])[::_COARSE]
        volt = on_curve(self.potentials[0] - self.potentials[1], circuit.soc)[0]
        above = (volt + circuit.mean[..., BIAS])[..., None] - ocv[:-1]
        passed = (above / ocv.diff().clamp(min=1e-4)).clamp(0, 1).sum(-1)
        return differences.CURVE_START + _COARSE * passed

    def per_cell(self, state: State) -> Outputs:
        circuit, common, each, (levels,) = ([field[0, 0] for field in part] for part in state)
        now = Circuit(*circuit)
        pulse_volt = self.follower.pulse_volt(now.soc[None], now.celsius[None])[0]
        return cells.columns(
            now, Common(*common), Differences(*each), levels, pulse_volt, self.rated_ah
        )

    def cells(self, state: State) -> Cells | None:
        return None if self.extremes else report.cells_of(self.per_cell(state), self.names)

    def notes(self, state: State) -> list[str]:
        common, notes = Common(*state[1]), []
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
        if not common.hours:
            notes.append(
                "No cell voltage is possible for this model, so the estimate is that of the mean "
                "cell. Check that the cell voltages are in volts."
            )
        if failed := round(float(common.failed)):
            notes.append(f"Impossible cell voltages set aside: about {failed:,}.")
        if balanced_h := float(common.balanced_h):
            notes.append(
                f"Cells were balanced for {balanced_h:.3g} h of {24 * float(common.days):,.0f}, by "
                f"{self.battery.balancing[0]!r}. What a cell lost then is not taken for a leak."
            )
        return notes


def _earlier(values: Tensor, before: Tensor) -> Tensor:
    return torch.cat([before, values[:, :-1]], 1)
