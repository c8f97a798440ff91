"""A model for service in firmware: uneven samples, failed readings, sleep and power loss."""

import ctypes
import json
import re
import shutil
import subprocess
import zlib
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest

import batlight
from batlight.export import export
from batlight.export.c.toolchain import run_on_host
from batlight.export.check_data import Drive
from batlight_plugins.soc.suites import cases, faults
from tests.export.models import SANITISED, strict_export
from tests.helpers import REPOSITORY, SENSORS, read_json
from tests.service_logs import day, packaged_drive
from tests.shortcuts import cross_compiler

pytestmark = pytest.mark.slow

TIME = "test_time_second"


class Firmware:
    """One cell in the compiled export."""

    def __init__(self, folder):
        library = Path(f"{folder.name}.so").absolute()
        flags = ["-O2", "-shared", "-fPIC", "-lm", "-o", library]
        subprocess.run(["cc", "-std=c99", folder / "model.c", *flags], check=True)
        self.c, about = ctypes.CDLL(str(library)), read_json(folder / "model.json")
        types = {"trusted": ctypes.c_int, "status": ctypes.c_uint32}
        fields = [(name, types.get(name, ctypes.c_float)) for name in about["outputs"]]
        self.c.batlight_read.restype = type("Result", (ctypes.Structure,), {"_fields_": fields})
        self.outputs, self.memory = about["outputs"], about["memory"]
        assert not self.boot(bytes(self.memory["saved_bytes"]))

    def boot(self, block):
        self.state = ctypes.create_string_buffer(b"\xa5" * self.memory["state_bytes"])
        return self.c.batlight_restore(self.state, block)

    def save(self):
        block = ctypes.create_string_buffer(self.memory["saved_bytes"])
        self.c.batlight_save(self.state, block)
        return block.raw

    def run(self, drive, rows=slice(None)):
        results = []
        for sample, elapsed_s in zip(drive.samples[rows], drive.elapsed_s[rows], strict=True):
            self.c.batlight_step_after(self.state, ctypes.c_float(elapsed_s), sample.ctypes)
            result = self.c.batlight_read(self.state)
            results.append([getattr(result, name) for name in self.outputs])
        return np.array(results)


def drive_of(log):
    samples = np.ascontiguousarray(log[list(SENSORS)], np.float32)
    return Drive(samples, log[TIME].diff().fillna(0).to_numpy(np.float32).astype(float))


def rough(log):
    """With sleeps, glitches, dropped rows, long failures, and a charge that nobody logged."""
    (log,) = cases.glitches(cases.asleep(log, 2)[0].reset_index(drop=True), 2)
    log.loc[0, SENSORS[0]], log.loc[1:3, SENSORS[2]] = 0, np.nan
    log.loc[400:600, SENSORS[0]], log.loc[800:900, SENSORS[1]] = np.nan, np.inf
    log = log.drop(log.index[-1400:-300])
    return log[(np.random.default_rng(0).random(len(log)) < 0.4) | (log.index < 5)]


@pytest.fixture(scope="module")
def firmware(bms_run, tmp_path_factory, tool):
    tool("cc")
    strict_export(bms_run, folder := tmp_path_factory.mktemp("fitted"), period_s=2)
    return folder


@pytest.fixture(scope="module")
def packaged(tmp_path_factory, tool):
    tool("cc")
    with cross_compiler():
        strict_export("lg-hg2-bms", folder := tmp_path_factory.mktemp("packaged"), period_s=1)
    return folder


def test_c_and_onnx_give_all_that_the_stream_gives_on_a_rough_log(bms_run, firmware):
    drive, outputs = drive_of(rough(day(20))), read_json(firmware / "model.json")["outputs"]
    drive.elapsed_s[1000:1300] = 2**-12  # a clock in hours
    assert [name[:9] for name in outputs[1:6:2]] == ["soc_lower", "soh_perce", "soh_upper"]
    expected = drive.estimates(batlight.load(bms_run).network, outputs)
    assert np.isnan(expected[0, 0])
    assert outputs[-3:] == ["failed_readings", "trusted", "status"]
    assert expected[-1, -3] > 100
    assert expected[1299, -1] == int(status_bits(firmware)["TIME_UNIT"], 16)
    actual, _ = run_on_host(firmware, "batlight", drive, SANITISED)
    np.testing.assert_allclose(actual[1:], expected[1:], atol=0.01)
    assert np.isnan(actual[0, :-3]).all()
    assert actual[0, -2:].tolist() == [0, 1]

    state = np.zeros(export(bms_run, "graph", format="onnx")["state_size"])
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1  # a second thread would only spin
    session = onnxruntime.InferenceSession("graph/model.onnx", settings)
    for row, (sample, elapsed_s) in enumerate(zip(drive.samples, drive.elapsed_s, strict=True)):
        given = {"inputs": sample, "elapsed_s": np.float32([elapsed_s]), "state": state}
        *values, state = session.run([*outputs, "next_state"], given)
        actual[row] = np.hstack(values)
    assert np.isfinite(state).all()
    np.testing.assert_allclose(actual[1:], expected[1:], atol=0.01)


def test_a_damaged_or_foreign_block_is_refused_and_the_start_is_cold(firmware, packaged):
    cell, drive = Firmware(firmware), drive_of(day(21))
    cold = cell.run(drive, slice(2000, 2020))
    cell.run(drive, slice(2020, 6000))
    block = cell.save()
    assert len(block) <= 256
    assert zlib.crc32(block[:-4]).to_bytes(4, "little") == block[-4:]

    def sealed(content):
        return content + zlib.crc32(content).to_bytes(4, "little")

    flipped = [block[:n] + bytes([block[n] ^ 16]) + block[n + 1 :] for n in range(len(block))]
    newer, not_finite = sealed(b"\3" + block[1:-4]), sealed(block[:-8] + b"\xff" * 4)
    for bad in (*flipped, newer, not_finite, Firmware(packaged).save(), b"\xff" * len(block)):
        assert not cell.boot(bad)
    np.testing.assert_array_equal(cell.run(drive, slice(2000, 2020)), cold)
    assert cell.boot(block)
    assert np.ptp(cell.run(drive, slice(6000, 6001))[0, 4:6]) < np.ptp(cold[0, 4:6]) / 4


@pytest.mark.parametrize("version", [1, 2])
def test_a_block_of_each_version_restores(packaged, version):
    cell = Firmware(packaged)
    block = (REPOSITORY / f"tests/fixtures/saved_block_{version}.bin").read_bytes()
    assert cell.boot(block.ljust(cell.memory["saved_bytes"], b"\xff"))
    (result,) = cell.run(Drive(np.float32([[4.19, 0, 25]]), np.array([3600.0])))
    assert result[3] == pytest.approx(80, abs=2)  # it was saved on an aged cell


def status_bits(folder):
    return dict(re.findall(r"#define BATLIGHT_(\w+) (0x\w+)u", (folder / "model.h").read_text()))


def test_a_boot_is_no_sensor_fault(packaged):
    bits, cell = status_bits(packaged), Firmware(packaged)
    assert cell.c.batlight_read(cell.state).status == int(bits["NO_SAMPLE"], 16)
    failed = cell.run(Drive(np.float32([[0, 0, 25]]), np.zeros(1)))
    assert failed[0, -1] == int(bits["FAILED_SENSOR"], 16)
    assert cell.boot(cell.save())
    assert cell.c.batlight_read(cell.state).status == int(bits["NO_SAMPLE"], 16)
    assert not re.search(r"--[a-z]", (packaged / "model.h").read_text())


def test_a_time_in_hours_shows_between_the_steps(packaged):
    cell, drive = Firmware(packaged), drive_of(faults.scaled(packaged_drive(0), TIME, 1 / 3600))
    actual = cell.run(drive)
    assert actual[-1, -1] == int(status_bits(packaged)["TIME_UNIT"], 16)
    expected = drive.estimates(batlight.load("lg-hg2-bms").network, cell.outputs)
    np.testing.assert_allclose(actual, expected, atol=0.1)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("voltage stuck", "VOLTAGE_STUCK"),
        ("current stuck at 0 A", "CURRENT_STUCK"),
        ("current reversed", "CURRENT_SIGN"),
        ("every 120 s", "FEW_SAMPLES"),
    ],
)
def test_the_status_word_names_the_fault_and_outlasts_a_power_loss(packaged, fault, cause):
    bits = status_bits(packaged)
    cell, drive = Firmware(packaged), drive_of(faults.FAULTS[fault](packaged_drive(0)))
    actual = cell.run(drive)
    assert actual[-1, -2:].tolist() == [0, int(bits[cause], 16)]
    expected = drive.estimates(batlight.load("lg-hg2-bms").network, cell.outputs)
    np.testing.assert_allclose(actual, expected, atol=0.1)
    assert cell.boot(cell.save())
    assert cell.run(Drive(drive.samples[-1:], np.array([100.0])))[0, -1] == int(bits[cause], 16)


def test_a_real_day_with_sleeps_and_restarts_is_what_python_gives(packaged, real_data):
    log = pd.read_parquet(real_data / "lg_hg2_days/test_0degC.parquet")
    drive, cell = drive_of(cases.glitches(cases.asleep(log, 3)[0], 3)[0]), Firmware(packaged)
    restarts = np.flatnonzero(drive.elapsed_s > 60)[::2]
    assert len(restarts) >= 3
    parts = []
    for start, stop in zip([0, *restarts], [*restarts, None], strict=True):
        parts.append(cell.run(drive, slice(start, stop)))
        assert cell.boot(cell.save())
    expected = drive.estimates(batlight.load("lg-hg2-bms").network, cell.outputs)
    np.testing.assert_allclose(np.vstack(parts), expected, atol=0.01)


def test_a_year_in_float32_neither_drifts_nor_overflows(firmware):
    """The cell loses a fifth of its capacity, sleeps each night, and its sensor is off."""
    weeks = [day(week, 5 + week % 25, 1, 2 - 0.4 * week / 51) for week in range(52)]
    days = [log.groupby(log.index // 5).mean() for log in weeks for _ in range(7)]
    year = pd.concat(log.assign(**{TIME: log[TIME] + 86400 * n}) for n, log in enumerate(days))
    drive = drive_of(year.assign(current_ampere=year.current_ampere + 0.03))
    results, _ = run_on_host(firmware, "batlight", drive)
    assert np.isfinite(results).all()
    by_month = np.array_split(np.abs(results[:, 0] - year.soc_percent.to_numpy()), 12)
    assert max(errors.mean() for errors in by_month) < 0.7
    assert results[-1, 3] == pytest.approx(80, abs=1.5)
    assert 0 < results[-1, 2] - results[-1, 1] < 5


def test_the_packaged_model_fits_its_budget_and_its_example_loses_power(packaged, tool):
    for name in ("make", "arm-none-eabi-gcc", "qemu-system-arm"):
        tool(name)
    shutil.copytree(packaged, "out")
    make = ["make", "-s", "-f", REPOSITORY / "examples/cortex_m7/Makefile", "EXPORT=out"]
    story = subprocess.check_output([*make, "run"], text=True).splitlines()
    assert [line.split()[0] for line in story] == [
        "Boot:",
        "Sleep:",
        "Sleep:",
        "Power",
        "Boot:",
        "Passed:",
    ]
    assert story[4] == "Boot: restored."
    used = json.loads(subprocess.check_output([*make, "measure"]))
    said = read_json("out/model.json")["memory"]
    assert used["most_instructions"] < 45_000
    assert used["state_bytes"] + used["stack_bytes"] + said["static_ram_bytes"] <= 4096
    assert said["flash_bytes"] <= 48 * 1024
