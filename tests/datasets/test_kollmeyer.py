import shutil

import numpy as np
import pytest

from batlight import BatlightError
from batlight_plugins.datasets.kollmeyer import LgHg2, Panasonic18650pf
from tests.kollmeyer_files import made_up_test, write_lg, write_test


@pytest.fixture
def root(tmp_path):
    return write_lg(tmp_path / "lg")


def loaded(data):
    data.setup("fit")
    return data


def test_the_split_and_the_label(root):
    data = loaded(LgHg2(root=root, temperatures=[-10]))
    assert {split: list(names) for split, names in data.summary().samples.items()} == {
        "train": ["-10degC/550_Mixed1", "-10degC/551_Mixed2"],
        "val": ["-10degC/552_Mixed8"],
        "test": ["-10degC/553_UDDS", "-10degC/554_US06"],
    }
    expected = 100 * (1 + made_up_test(3)["Ah"][::2] / 3)
    np.testing.assert_allclose(data.stretches("test")[0].soc_percent, expected)


def test_a_zip_reads_like_its_folder(root):
    zipped = loaded(LgHg2(root=shutil.make_archive("download", "zip", root)))
    assert zipped.summary() == loaded(LgHg2(root=root)).summary()


def test_the_traps_of_the_download(root):
    fields = made_up_test(7)
    write_test(root / "n10degC/570_LA92_10degC_LGHG2.mat", fields | {"Ah": fields["Ah"] - 0.5})
    write_test(root / "25degC/562_Mixed7_25degC_LGHG2.mat", made_up_test(8, seconds=20))
    for other in ("563_Charge3_25degC_LGHG2.mat", "553_UDDS.csv", "._553_UDDS_25degC_LGHG2.mat"):
        (root / "25degC" / other).write_text("never opened")
    data = loaded(LgHg2(root=root))
    assert data.summary().dropped == {"25degC/562_Mixed7": {"files under 1 Ah": 1}}
    (stretch,) = (s for s in data.stretches("test") if "LA92" in s.recording)
    assert (stretch.group, stretch.soc_percent[0]) == ("-10 degC", 100)


def test_panasonic(tmp_path):
    for seed, name in enumerate(["25degC_Cycle_1", "25degC_Cycle_4", "25degC_US06"]):
        file = f"Drive cycles/03-18-17_02.17 {name}_Pan18650PF.mat"
        write_test(tmp_path / "pf/25degC" / file, made_up_test(seed))
    write_test(tmp_path / "pf/-20degC/06-25-17_10.31 n20degC_UDDS_Pan18650PF.mat", made_up_test(5))
    write_test(tmp_path / "pf/10degC Trise/10degC_LA92_Pan18650PF.mat", made_up_test(6))
    data = loaded(Panasonic18650pf(root=tmp_path / "pf"))
    assert list(data.summary().samples["test"]) == ["-20degC/UDDS", "25degC/US06"]
    expected = 100 * (1 + made_up_test(1)["Ah"][-1] / 2.9)
    assert data.stretches("val")[0].soc_percent[-1] == pytest.approx(expected)


def test_a_named_profile_leaves_its_default_split(root):
    samples = (
        loaded(LgHg2(root=root, temperatures=[25], test_profiles=["Mixed1"])).summary().samples
    )
    assert [*samples["train"], *samples["test"]] == ["25degC/551_Mixed2", "25degC/550_Mixed1"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"test_profiles": ["UDSS"]}, "no profile 'UDSS'.*UDDS"),
        ({"temperatures": [5]}, r"no tests at 5 degC. Choose from \[-10, 25\]"),
        ({"train_profiles": ["UDDS"], "test_profiles": ["UDDS"]}, "UDDS"),
    ],
)
def test_mistakes(root, options, message):
    with pytest.raises(BatlightError, match=message):
        loaded(LgHg2(root=root, **options))


def test_a_copy_of_a_training_file_is_no_test_file(root):
    shutil.copy(next(root.glob("25degC/*Mixed1*")), root / "25degC/590_LA92_25degC_LGHG2.mat")
    with pytest.raises(BatlightError, match="same data"):
        loaded(LgHg2(root=root))


@pytest.mark.parametrize("damage", ["cut", "field"])
def test_a_damaged_file_is_named(root, damage):
    file = next(root.glob("25degC/*UDDS*"))
    if damage == "cut":
        file.write_bytes(file.read_bytes()[:500])
    else:
        write_test(file, {k: v for k, v in made_up_test(3).items() if k != "Ah"})
    with pytest.raises(BatlightError, match=r"553_UDDS.*(damaged|lacks the field 'Ah')"):
        loaded(LgHg2(root=root))
