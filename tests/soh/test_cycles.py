import pandas as pd
import pytest
import torch

from batlight import BatlightError
from batlight_plugins.soh.discharge.simulated import SimulatedAgeing


def loaded(cls=SimulatedAgeing, **options):
    defaults = {"train_cells": ["a", "b"], "test_cells": ["x"], "cycles": 10, "length": 8}
    data = cls(**defaults | options)
    data.setup("fit")
    return data


def epoch(loader, number):
    loader.sampler.set_epoch(number)
    batches = list(loader)
    return torch.cat([b.index for b in batches]), torch.cat([b.time_s for b in batches])


def test_each_cycle_is_in_one_split_and_validation_comes_from_training_cells():
    data = loaded(val_fraction=0.2)
    assert data.summary().samples == {
        "train": {"a": 8, "b": 8},
        "val": {"a": 2, "b": 2},
        "test": {"x": 10},
    }
    rows = pd.concat(map(data.rows, ("train", "val", "test")))
    assert not rows.duplicated(["cell", "cycle_count"]).any()
    (calibration,) = data.calibration_batches()
    assert calibration.target.tolist() == pytest.approx(data.rows("train").target.tolist())


def test_validation_cells_are_held_out_whole():
    samples = loaded(val_cells=["v"]).summary().samples
    assert (samples["train"], samples["val"]) == ({"a": 10, "b": 10}, {"v": 10})


def test_training_is_redrawn_each_epoch_and_repeats_for_the_same_one():
    loader = loaded(resampler="anchors", batch_size=4).train_dataloader()
    (order, times), (next_order, next_times), again = (epoch(loader, n) for n in (0, 1, 0))
    assert sorted(order.tolist()) == list(range(18))
    assert not torch.equal(order, next_order)
    assert not torch.equal(times[order.argsort()], next_times[next_order.argsort()])
    assert torch.equal(times, again[1])


def test_evaluation_is_always_linear():
    data = loaded(resampler="random")
    for loader in (data.val_dataloader(), data.test_dataloader()):
        intervals = next(iter(loader)).time_s.diff()
        torch.testing.assert_close(intervals, intervals[:, :1].expand_as(intervals))


def test_one_cell_under_two_names_is_refused():
    class Aliased(SimulatedAgeing):
        def load_cell(self, name):
            return super().load_cell("a" if name == "x" else name)

    with pytest.raises(BatlightError, match="Cells a and x hold the same data"):
        loaded(Aliased)


def test_a_label_that_is_no_number_is_refused():
    class Unlabelled(SimulatedAgeing):
        def load_cell(self, name):
            cell = super().load_cell(name)
            cell.soh_percent[4] = float("nan")
            return cell

    with pytest.raises(BatlightError, match="Cell a, cycle 4: SOH must be"):
        loaded(Unlabelled)


def test_labelled_cycles_without_a_curve_are_counted():
    class Holed(SimulatedAgeing):
        def load_cell(self, name):
            cell = super().load_cell(name)
            cell.table.loc[cell.table.cycle_count == 3, "current_ampere"] = 0.0
            cell.table = cell.table[cell.table.cycle_count != 5]
            return cell

    dropped = loaded(Holed).summary().dropped["x"]
    assert dropped == {"no discharge (negative) current": 1, "no samples": 1}
