"""An equivalent circuit that gives a cell's voltage, and the error of that voltage."""

import warnings
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from batlight.cell import json_file
from batlight.cell.profile import Profile
from batlight.errors import BatlightError, errors_about
from batlight.io import TIME, VOLTAGE
from batlight.ops import linear_recurrence

_ACTIVITY_S = 600.0  # the time constant of the activity
_HYSTERESIS_POINTS = 4.0  # this much charge turns the hysteresis by 63 %
_MAX_EXCESS_POINTS = 10.0  # past empty or full; more than this cannot be a drift of the count
_NOVEL_KELVIN = 15.0  # this far outside of the fitted temperatures, the novelty is 1
_NOVEL_GROWTH = 1.5  # a novelty of 1 adds this multiple of the error...
_NOVEL_VOLT_SHARE = 5e-4  # ...and the same multiple of this share of the voltage


class History(NamedTuple):
    """What the cell remembers of the load. Each field is (batch, length, ...)."""

    states: Tensor  # each RC pair's current, H, and the activity: the recent mean size of I
    known: Tensor  # how far each but the activity has forgotten its unknown start, from 0 to 1


def cold_factor(celsius: Tensor, per_kelvin: Tensor | float) -> Tensor:
    """The factor on the current. It extends the tables to temperatures that were not logged."""
    return torch.exp((25 - celsius.clamp(min=-40)) * per_kelvin)


class CellModel(nn.Module):
    """voltage = OCV + K × asinh(b I) / b + R0 × I + R1 × I1 + ... + Rn × In + M × H

    I is the C-rate times a factor that rises in the cold; a charge is positive. I1 to In are the
    currents in the resistors of the RC pairs, and H is the hysteresis, from -1 to 1. The asinh is
    the Butler-Volmer term. K and each R are tables over SOC and temperature. M depends on the SOC
    alone, and by default the OCV does too.

    Get one from `batlight.load(model).cell`, or from `CellModel.load(path)`.
    """

    # Released checkpoints fix the names and shapes of these buffers.
    soc_knots: Tensor
    celsius_knots: Tensor  # evenly spaced
    celsius_range: Tensor  # of the fitted data
    per_kelvin: Tensor  # of `cold_factor`
    tables: Tensor  # (rows, SOC knots): the coefficients in the formula's order, in volts
    # These three have a value between each two SOC knots.
    resistance: Tensor  # the drop of a small, steady current
    rest_error: Tensor  # the standard deviation of the voltage's error
    load_error: Tensor  # what the load adds to it
    # The fitted loads lie in the unit ball around `usual_load`, after `whitening`.
    usual_load: Tensor
    whitening: Tensor

    def __init__(
        self,
        rated_capacity_ah: float,
        *,
        time_constants_s: Sequence[float] = (15.0, 100.0, 700.0),
        knots: tuple[int, int] = (33, 5),  # how many, over SOC and over temperature
        bend: float = 2.0,  # b in the formula
        ocv_by_temperature: bool = False,
    ) -> None:
        super().__init__()
        self.rated_capacity_ah, self.bend = float(rated_capacity_ah), bend
        self.time_constants_s, self.pairs = tuple(time_constants_s), len(time_constants_s)
        socs, temperatures = knots
        ocv_rows = temperatures if ocv_by_temperature else 1
        self.table_rows = [ocv_rows, *[temperatures] * (2 + self.pairs), 1]  # of each coefficient
        tables = torch.zeros(sum(self.table_rows), socs)
        tables[:ocv_rows] = torch.linspace(3.0, 4.2, socs)
        unfitted = {
            "soc_knots": torch.linspace(0, 100, socs),
            "celsius_knots": torch.linspace(-20, 40, temperatures),
            "celsius_range": torch.tensor([-20.0, 40.0]),
            "per_kelvin": torch.zeros(()),
            "tables": tables,
            "resistance": torch.zeros(temperatures, socs - 1),
            "rest_error": torch.full((ocv_rows, socs - 1), 0.01).squeeze(0),
            "load_error": torch.zeros(temperatures, socs - 1),
            "usual_load": torch.zeros(3 + self.pairs),
            "whitening": torch.zeros(3 + self.pairs, 3 + self.pairs),
        }
        for name, values in unfitted.items():
            self.register_buffer(name, values)

    def ocv(self, soc_percent: ArrayLike) -> Any:
        """The open-circuit voltage at 25 °C, midway between charge and discharge."""
        soc = torch.tensor(np.asarray(soc_percent, float))
        return self.coefficients(soc, torch.full_like(soc, 25.0))[..., 0].numpy()[()]

    def simulate(self, table: pd.DataFrame, initial_soc_percent: float = 100) -> pd.DataFrame:
        """The cell's response to the currents in a BDF table, with a row for each of its rows.

        It reads the time, the current and the temperature, and never the table's voltage. The cell
        starts at rest. The result has `test_time_second`, `voltage_volt`, `soc_percent`, and
        `voltage_error_volt`: the standard deviation of the voltage's error, if the SOC is right.
        """
        if not (isinstance(initial_soc_percent, Real) and 0 <= float(initial_soc_percent) <= 100):
            raise BatlightError(f"The initial SOC must be 0 to 100 %, not {initial_soc_percent!r}.")
        profile = Profile.of(table)
        charge_ah, step_s, gap_s = profile.steps(self.rated_capacity_ah)
        soc_percent, lost = self.soc_after(charge_ah.cumsum(), initial_soc_percent)
        charged = np.diff(soc_percent).clip(0).sum()
        if soc_percent.min() < -_MAX_EXCESS_POINTS or lost > _MAX_EXCESS_POINTS + charged / 10:
            warnings.warn(
                "These currents take the cell far past empty or full. Check the initial SOC, the "
                "unit of the current, and its sign: a discharge is negative.",
                stacklevel=2,
            )
        # The states follow the mean current since the last row, as the count does.
        mean = (profile.ampere + np.r_[profile.ampere[0], profile.ampere[:-1]]) / 2
        soc, load, celsius = self._steps(soc_percent, mean, profile.celsius, step_s, gap_s)
        c_rate = torch.tensor(profile.ampere) / self.rated_capacity_ah
        load[:, 0] = c_rate * cold_factor(celsius, self.per_kelvin)
        volt = self._voltage(soc, load, celsius)
        columns = {VOLTAGE: volt.numpy(), "soc_percent": soc_percent}
        columns["voltage_error_volt"] = self._error(soc, load, celsius, volt).numpy()
        return pd.DataFrame({TIME: profile.time_s} | columns, table.index)

    def save(self, path: str | Path) -> None:
        """Write it as a JSON file."""
        json_file.write(self, Path(path).expanduser())

    @classmethod
    def load(cls, path: str | Path) -> "CellModel":
        """Read a file that `save` wrote."""
        with errors_about(path):
            return json_file.read(cls, Path(path).expanduser())

    def set_buffers(self, **buffers: Any) -> None:
        for name, values in buffers.items():
            self.get_buffer(name).copy_(torch.as_tensor(values))

    def soc_after(self, counted_ah: np.ndarray, initial: float) -> tuple[Any, float]:
        """The SOC after each step, and the points that were lost as a full cell stores no more."""
        count = initial + counted_ah * 100 / self.rated_capacity_ah
        full = max(100, int(self.soc_knots[-1]))  # some cells hold more than their rated capacity
        lost = np.maximum.accumulate(count - full).clip(0)
        return count - lost, lost[-1]

    def voltage(self, soc_percent: Any, ampere: np.ndarray, celsius: Any, step_s: Any) -> Any:
        """The voltage after each step, from rest. Each current flows for `step_s`."""
        return self._voltage(*self._steps(soc_percent, ampere, celsius, step_s, 0)).numpy()

    def _steps(self, *columns: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The SOC, load and temperature, from the SOC and the arguments of `follow_from_rest`."""
        soc, *inputs = torch.tensor(np.array(np.broadcast_arrays(*columns), float))[:, None]
        return soc[0], self.follow_from_rest(*inputs)[0], inputs[1][0]

    def _voltage(self, soc_percent: Tensor, load: Tensor, celsius: Tensor) -> Tensor:
        return (self.coefficients(soc_percent, celsius) * self.terms(load)).sum(-1)

    def _error(self, soc_percent: Tensor, load: Tensor, celsius: Tensor, volt: Tensor) -> Tensor:
        piece, _ = _locate(soc_percent, self.soc_knots)
        at_rest = self.rest_error.expand_as(self.load_error).mT[piece]
        error = at_rest + self.load_error.mT[piece] * self.load_size(load)
        error = (error * self.temperature_weights(celsius)).sum(-1)
        error = error * self.error_growth(self.novelty(load, celsius), volt.abs(), error)
        return error + self._ocv_beyond_knots(soc_percent).abs()

    def at_rest(self, like: Tensor) -> History:
        return History(*(like.new_zeros(len(like), 1, self.pairs + n) for n in (2, 1)))

    def follow(
        self, c_rate: Tensor, celsius: Tensor, step_s: Tensor, gap_s: Tensor, before: History
    ) -> History:
        """The history after each step. The cell rests for `gap_s` before the step."""
        rates = 1 / c_rate.new_tensor([*self.time_constants_s, torch.inf, _ACTIVITY_S])
        per_c_rate = c_rate.new_tensor([*[0] * self.pairs, 100 / 3600 / _HYSTERESIS_POINTS, 0])
        in_step = torch.exp(-step_s[..., None] * (rates + per_c_rate * c_rate.abs()[..., None]))
        decay = torch.exp(-gap_s[..., None] * rates) * in_step
        current = c_rate * cold_factor(celsius, self.per_kelvin)
        steady = torch.stack([*[current] * self.pairs, torch.tanh(100 * c_rate), current.abs()], -1)
        states = linear_recurrence(decay, (1 - in_step) * steady, before.states)
        decay = decay[..., :-1]
        return History(states, linear_recurrence(decay, 1 - decay, before.known))

    def stack_load(self, c_rate: Tensor, celsius: Tensor, history: History) -> Tensor:
        """The load at each step: I, and then the states."""
        current = c_rate * cold_factor(celsius, self.per_kelvin)
        return torch.cat([current[..., None], history.states], -1)

    def follow_from_rest(
        self, ampere: Tensor, celsius: Tensor, step_s: Tensor, gap_s: Any = 0
    ) -> Tensor:
        c_rate = ampere / self.rated_capacity_ah
        history = self.follow(c_rate, celsius, step_s, gap_s + 0 * step_s, self.at_rest(c_rate))
        return self.stack_load(c_rate, celsius, history)

    def terms(self, load: Tensor) -> Tensor:
        """What the coefficients are multiplied by, in the formula's order."""
        current = load[..., :1]
        bent = torch.asinh(self.bend * current) / self.bend
        return torch.cat([torch.ones_like(current), bent, load[..., :-1]], -1)

    def coefficients(self, soc_percent: Tensor, celsius: Tensor) -> Tensor:
        """Linear between the knots and flat beyond them, but the OCV goes on along the SOC."""
        tables = self.tables.to(soc_percent).split(self.table_rows)
        grid = torch.stack([table.expand(len(self.celsius_knots), -1) for table in tables], -1)
        piece, along = _locate(soc_percent, self.soc_knots)
        row, warmer = _locate(celsius, self.celsius_knots)
        grid, socs = grid.flatten(0, 1), len(self.soc_knots)  # C can index only the first axis
        corner = row * socs + piece
        low, high = (grid[k].lerp(grid[k + socs], warmer) for k in (corner, corner + 1))
        is_ocv = torch.eye(grid.shape[1]).to(grid)[0]
        return low.lerp(high, along) + is_ocv * self._ocv_beyond_knots(soc_percent)[..., None]

    def _ocv_beyond_knots(self, soc_percent: Tensor) -> Tensor:
        """What the OCV gains there. The slope is that of the outer quarter of the knots."""
        knots, ocv = self.soc_knots.to(soc_percent), self.tables[: self.table_rows[0]].mean(0)
        reach, beyond = max(len(knots) // 4, 1), soc_percent - soc_percent.clamp(*knots[[0, -1]])
        slopes = ((ocv[reach:] - ocv[:-reach]) / (knots[reach:] - knots[:-reach])).clamp(min=0)
        return beyond * torch.where(beyond < 0, slopes[0], slopes[-1])

    def temperature_weights(self, celsius: Tensor) -> Tensor:
        """The weight of each temperature knot in a linear interpolation."""
        knots = self.celsius_knots
        position = ((celsius - knots[0]) / (knots[1] - knots[0])).clamp(0, len(knots) - 1)
        distance = position[..., None] - torch.arange(len(knots), device=celsius.device)
        return (1 - distance.abs()).clamp(min=0)

    def row_factors(self, load: Tensor, weights: Tensor) -> Tensor:
        """What the rows of `tables` after the OCV's are multiplied by, at these `weights`."""
        terms = self.terms(load)
        by_temperature = (terms[..., 1:-1, None] * weights[..., None, :]).flatten(-2)
        return torch.cat([by_temperature, terms[..., -1:]], -1)

    def load_size(self, load: Tensor) -> Tensor:
        """What `load_error` is multiplied by."""
        return load[..., -1:] + 0.3 * load[..., :1].abs()

    def novelty(self, load: Tensor, celsius: Tensor) -> Tensor:
        """How far the load and the temperature lie outside of the fitted data; 0 inside."""
        distance = ((load - self.usual_load) @ self.whitening.to(load)).square().sum(-1).sqrt()
        beyond = (celsius - celsius.clamp(*self.celsius_range)).abs() / _NOVEL_KELVIN
        loaded = torch.tanh(20 * (load[..., 0].abs() + load[..., -1]))
        return distance.clamp(min=1).log() + beyond * loaded

    def error_growth(self, novelty: Tensor, volt: Tensor, error: Tensor) -> Tensor:
        """The factor by which a novel load or temperature raises the error."""
        return 1 + _NOVEL_GROWTH * novelty * (1 + _NOVEL_VOLT_SHARE * volt / error)


def _locate(points: Tensor, knots: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest piece between two knots, and the position in it, from 0 to 1: (..., 1)."""
    knots = knots.to(points)
    if torch.compiler.is_exporting():
        piece = (points[..., None] > knots[1:-1]).float().sum(-1).long()
    else:
        piece = torch.bucketize(points.contiguous(), knots[1:-1])
    return piece, ((points - knots[piece]) / knots.diff()[piece]).clamp(0, 1)[..., None]
