import torch

from batlight_plugins.soc.heads.observer import ObserverHead
from tests.helpers import soc_layout

HOURS = torch.arange(300, dtype=torch.float64)[None] / 100
TRUE = 100 - 20 * HOURS


def anchored(observed, offset_points_per_hour=0.0):
    charge = torch.full_like(observed, (offset_points_per_hour - 20) / 100)
    head = ObserverHead(soc_layout(period_s=36.0), anchor_points=1.5)
    return head._anchored(observed, charge, *torch.zeros(3, 1, 1, dtype=torch.float64))[0]


def test_from_full_a_good_count_beats_a_biased_observer():
    assert (anchored(TRUE + 0.2 * HOURS) - TRUE).abs().max() < 0.01


def test_a_drifting_count_is_given_up():
    errors = (anchored(TRUE, offset_points_per_hour=3.3) - TRUE).abs()
    assert errors.max() < 0.5
    assert errors[0, 100:].max() < 0.02


def test_any_other_start_is_left_alone():
    observed = TRUE - 5 + 0.2 * HOURS
    assert torch.equal(anchored(observed), observed)
