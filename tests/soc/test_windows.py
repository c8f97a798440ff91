import numpy as np
import pytest
import torch

from batlight import BatlightError
from batlight.data import INITIAL_SOC, Recording, SensorFaults, Stretch, WindowDataModule
from tests.helpers import SENSORS, cell_table, soc_spec


class Clocks(WindowDataModule):
    """The temperature is the time, so a window shows where it is from."""

    def __init__(self, train=(range(50), [*range(1000, 1030), *range(1200, 1208)]), **options):
        torch.manual_seed(0)
        super().__init__(**{"rated_capacity_ah": 1.0, "length": 16, "batch_size": 4} | options)
        self.times = {"train": train, "val": [range(2000, 2040)], "test": [range(3000, 3021)]}
        self.setup("fit")

    def load_recordings(self):
        for role, recordings in self.times.items():
            for time_s in map(np.array, recordings):
                table = cell_table(time_s, 4 - time_s / 1e4, -3.6 + 0 * time_s)
                yield Recording(
                    name=f"from {time_s[0]}",
                    role=role,
                    table=table.assign(surface_temperature_celsius=time_s),
                    soc_percent=100 - time_s / 100,
                    group="all",
                )


def windows(data):
    for batch in data.train_dataloader():
        for inputs, target, length in zip(batch.inputs, batch.target, batch.lengths, strict=True):
            yield inputs[:length], target[:length]


@pytest.mark.parametrize("random_starts", [False, True])
@pytest.mark.parametrize(("period_s", "stride"), [(1, 1), (1, 7), (3, 2)])
def test_no_window_crosses_a_gap_a_file_or_a_split(period_s, stride, random_starts):
    data = Clocks(period_s=period_s, score_period_s=1, stride=stride, random_starts=random_starts)
    seen = list(windows(data))
    assert len(seen) >= 3
    for inputs, target in seen:
        ends_s = 100 * (100 - target.double())
        np.testing.assert_allclose(ends_s.diff(), period_s, atol=0.01)
        np.testing.assert_allclose(inputs[1:, 2], ends_s[1:] - period_s / 2, atol=0.01)
        assert ends_s.max() < 2000


def test_fixed_windows_cover_every_row():
    covered = {round(100 * (100 - soc)) for _, t in windows(Clocks(stride=7)) for soc in t.tolist()}
    assert covered == {*range(50), *range(1000, 1030), *range(1200, 1208)}


def test_a_window_is_a_view():
    stretch = Clocks().stretches("train")[0]
    assert np.shares_memory(stretch[5:21].signals, stretch.signals)


def test_scaling_sees_training_data_alone():
    assert max(batch.inputs[..., 2].max() for batch in Clocks().calibration_batches()) < 2000


def test_the_step_charge_channel():
    data = Clocks(period_s=5, channels=[*SENSORS, "step_charge_ah"])
    np.testing.assert_allclose(data.stretches("test")[0].batch().inputs[0, :, 3], -0.005)


def test_between_steps_the_estimate_follows_the_charge():
    stretch = Clocks(period_s=4, score_period_s=1).stretches("test")[0][:6]
    expected = [80, 79.9, 79.8, 79.7, 50, 49.9]
    np.testing.assert_allclose(stretch.at_every_row(np.array([80.0, 50])), expected)


def test_faults_change_the_inputs_of_training_alone():
    data = Clocks(faults=SensorFaults(current_offset_ampere=0.5), stride=1)
    offsets = [inputs[:, 1] + 3.6 for inputs, _ in windows(data)]
    assert all(offset.std() < 1e-6 for offset in offsets)
    assert -0.5 <= min(o[0] for o in offsets) < -0.3 < 0.3 < max(o[0] for o in offsets) <= 0.5
    for batch in [*data.calibration_batches(), *data.val_dataloader(), *data.test_dataloader()]:
        np.testing.assert_allclose(batch.inputs[..., 1], -3.6)
        assert batch.context[INITIAL_SOC].isnan().all()


def test_each_fault_by_its_size():
    stretch = Clocks(train=[range(4000, 8000)]).stretches("train")[0]
    faults = SensorFaults(
        voltage_noise_volt=0.02,
        current_noise_ampere=0.05,
        current_offset_ampere=0.1,
        current_gain_error=0.5,
        temperature_offset_celsius=2,
    )
    change = faults.apply(stretch, np.random.default_rng(0)).signals - stretch.signals
    assert change.mean(0) == pytest.approx([0, -1.7, 2], abs=0.003)
    assert change.std(0) == pytest.approx([0.02, 0.05, 0], rel=0.05)


def test_a_share_of_windows_gets_a_wrong_initial_soc():
    options = {"initial_soc_share": 0.3, "initial_soc_error_percent": 5, "batch_size": 1000}
    (batch,) = Clocks(train=[range(4000, 5000)], stride=1, **options).train_dataloader()
    errors = batch.context[INITIAL_SOC] - batch.target[:, 0]
    assert errors.isfinite().float().mean() == pytest.approx(0.3, abs=0.05)
    assert errors[errors.isfinite()].std() == pytest.approx(5, rel=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period_s": 3, "score_period_s": 2}, "whole multiple"),
        ({"period_s": 0}, "period_s"),
        ({"length": 1}, "at least 2"),
        ({"channels": ["voltage_volt"] * 2}, "none twice"),
        ({"zeroed_channels": ["voltage_volt"]}, "not a further sensor"),
        ({"channels": [*SENSORS, "test_time_second"]}, "would reveal the SOC"),
        ({"channels": [*SENSORS, "strain"]}, "from 0: .* 'strain'"),
        ({"faults": SensorFaults(current_gain_error=-1)}, "faults.current_gain_error"),
        ({"initial_soc_share": 2}, "initial_soc_share"),
        ({"train": [range(0, 900, 100)]}, "Raise data.max_gap_s"),
        ({"train": []}, "train split"),
        ({"train": [range(3000, 3021), range(5)], "max_gap_s": 0.5}, "no two steps"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(BatlightError, match=message):
        Clocks(**options)


def test_faults_of_contacts_and_of_further_sensors_by_hand():
    stretch = Stretch(
        recording="r",
        group="g",
        spec=soc_spec(channels=(*SENSORS, "strain")),
        rows_per_step=1,
        time_s=np.zeros(1),
        signals=np.array([[4.0, -2.0, 25.0, 10.0]]),
        soc_percent=np.zeros(1),
    )
    faults = SensorFaults(resistance_offset_ohm=0.05, other_gain_error=0.2)
    assert faults.apply(stretch, None).signals[0].tolist() == pytest.approx([3.9, -2, 25, 12])


def test_a_carried_count_comes_from_the_inputs_and_not_from_the_label():
    """The labels fall by 0.01 points a second, and the current counts 0.1."""
    data = Clocks(train=[range(200)], carried_count_share=0.5, stride=1, batch_size=1000)
    (batch,) = data.train_dataloader()
    given, start_s = batch.context[INITIAL_SOC], batch.inputs[:, 0, 2]
    carried = ~given.isnan()
    assert carried.float().mean().item() == pytest.approx(0.5, abs=0.12)
    np.testing.assert_allclose(given[carried], 100 - 0.1 * start_s[carried], atol=0.3)
