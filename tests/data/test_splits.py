import numpy as np
import pytest

from batlight import BatlightError
from batlight.data.splits import check_disjoint, evenly_spaced


def test_held_out_items_are_spread_over_the_whole_life():
    rng = np.random.default_rng(0)
    for _ in range(300):
        count, fraction = int(rng.integers(2, 400)), rng.uniform(0.001, 0.999)
        chosen = np.flatnonzero(evenly_spaced(count, fraction))
        assert 1 <= len(chosen) < count
        assert abs(len(chosen) - count * fraction) <= 1
        assert np.diff([0, *chosen, count - 1]).max() <= count / len(chosen) + 1


def test_a_single_item_stays_in_training():
    assert evenly_spaced(1, 0.5).tolist() == [False]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"train": ["a"], "test": ["b", "a"]}, "a is in both data.train_cells and data.test_cells"),
        ({"val": ["a"], "test": ["a"]}, "a is in both data.val_cells and data.test_cells"),
        ({"train": ["a", "a"]}, "a is listed twice in data.train_cells"),
    ],
)
def test_overlaps_are_refused(cells, message):
    with pytest.raises(BatlightError, match=message):
        check_disjoint(cells)
