import pytest

from batlight.metrics import end_of_life, end_of_life_error, regression_errors


def test_hand_worked_errors():
    errors = regression_errors(prediction=[83, 46], target=[80, 50])
    assert errors == pytest.approx({"mae": 3.5, "rmse": 12.5**0.5, "mape": (3.75 + 8) / 2})


@pytest.mark.parametrize(
    ("soh", "expected"),
    [
        ([80, 75, 69, 68, 67], 12),
        ([80, 69, 71, 70, 69], 15),  # the last fall counts, and 70 is not below 70
        ([80, 69, 71, 72, 73], 11),
        ([80, 79, 78, 77, 76], None),
        ([69, 68, 67, 66, 65], None),
    ],
)
def test_end_of_life(soh, expected):
    assert end_of_life([10, 11, 12, 14, 15], soh) == expected


def test_the_error_is_undefined_unless_both_fall():
    cycles, falls_early, falls_late, stays = [0, 1, 5], [80, 60, 60], [80, 80, 60], [80, 80, 80]
    assert end_of_life_error(cycles, falls_early, falls_late) == 4
    assert end_of_life_error(cycles, stays, falls_late) is None
    assert end_of_life_error(cycles, stays, stays) is None
