import numpy as np
import pytest
import scipy.io

from batlight_plugins.datasets.kollmeyer import LgHg2
from batlight_plugins.datasets.nasa.soc import NasaSoc
from batlight_plugins.soc.data.drive_profiles import speeds
from batlight_plugins.soc.data.simulated import SimulatedDrive

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def lg(real_data):
    data = LgHg2(root=real_data / "lg_hg2")
    data.setup("fit")
    return data


def test_the_protocol_of_lg_hg2(lg):
    samples = lg.summary().samples
    assert {split: len(names) for split, names in samples.items()} == {
        "train": 36,
        "val": 5,
        "test": 18,
    }
    assert {s.group for s in lg.stretches("test")} == {
        f"{celsius} degC" for celsius in (-20, -10, 0, 10, 25, 40)
    }


def test_the_known_traps(lg):
    dropped = {name.split("/")[1]: reasons for name, reasons in lg.summary().dropped.items()}
    assert dropped["562_Mixed7"] == {"files under 1 Ah": 1}
    assert dropped["582_LA92"]
    assert sum(s.recording.endswith("602_Mixed4") for s in lg.stretches("train")) == 2


def test_the_resampled_current_adds_up_to_the_cyclers_counter(lg):
    for stretch in lg.stretches("test"):
        counted = 100 + stretch.signals[1:, 1].cumsum(dtype=float) / 36 / 3
        assert np.abs(counted - stretch.soc_percent[1:]).max() < 0.3, stretch.recording


def test_a_file_against_a_plain_reading(lg, real_data):
    (file,) = (real_data / "lg_hg2").rglob("*551_US06*.mat")
    meas = scipy.io.loadmat(file, simplify_cells=True)["meas"]
    (stretch,) = (s for s in lg.stretches("test") if s.recording == "25degC/551_US06")
    assert len(stretch) == 1 + int(np.ptp(meas["Time"]))
    assert stretch.signals[:, 0].mean() == pytest.approx(meas["Voltage"].mean(), abs=0.002)
    assert stretch.soc_percent[-1] == pytest.approx(100 + meas["Ah"][-1] / 0.03, abs=0.01)


def test_nasa_discharges_run_from_full_to_empty(real_data):
    data = NasaSoc(root=real_data / "nasa", period_s=10)
    data.setup("fit")
    cells = {s: {n.split("/")[0] for n in names} for s, names in data.summary().samples.items()}
    assert cells == {"train": {"B0005"}, "val": {"B0005"}, "test": {"B0006"}}
    assert len(data.stretches("test")) == 168
    for stretch in [*data.stretches("train"), *data.stretches("test")]:
        assert stretch.soc_percent[0] == 100
        assert abs(stretch.soc_percent[-1]) < 1


def test_speed_tables_drive_the_simulated_cell(real_data):
    root = real_data / "drive_cycles"
    assert speeds("udds", None, root).sum() == pytest.approx(11_990, rel=0.01)  # the EPA's 7.45 mi
    data = SimulatedDrive(root=root, temperatures=[25], test_profiles=["udds", "us06"])
    data.setup("fit")
    gentle, hard = data.stretches("test")
    assert len(gentle) > 2 * len(hard)
    assert hard.soc_percent[-1] < 20
