"""The limits in firmware and in ONNX."""

import ctypes
import subprocess
from pathlib import Path

import numpy as np
import pytest

import batlight
from batlight.export import export
from tests.export.models import strict_export
from tests.export.test_service import Firmware, drive_of
from tests.helpers import REPOSITORY
from tests.service_logs import packaged_drive

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

LIMITS = {"voltage_limits": (2.8, 4.2), "max_current_ampere": 30}


def test_c_gives_the_limits_on_request_and_opens_the_released_blocks(tool):
    tool("cc")
    about, log = (
        strict_export("lg-hg2-bms", Path("firmware"), **LIMITS),
        packaged_drive(0)[:900].copy(),
    )
    cell, names = Firmware(Path("firmware")), about["limit_outputs"]
    fields = [(name, ctypes.c_float) for name in names]
    cell.c.batlight_read_limits.restype = type("Limits", (ctypes.Structure,), {"_fields_": fields})

    def limits():
        found = cell.c.batlight_read_limits(cell.state)
        return {name: getattr(found, name) for name in names}

    assert np.isnan(list(limits().values())).all()
    log.loc[500:, "test_time_second"] += 3600
    drive, stream = drive_of(log), batlight.load("lg-hg2-bms").stream(**LIMITS)
    cell.run(drive, slice(500))
    assert cell.boot(cell.save())
    results = cell.run(drive, slice(500, None))
    stream.update(log)
    assert limits() == pytest.approx({name: stream.latest[name] for name in names}, rel=0.005)
    assert results[-1, 0] == pytest.approx(
        batlight.load("lg-hg2-bms").stream().update(log)[-1], abs=0.01
    )

    blocks = sorted((REPOSITORY / "tests/fixtures").glob("saved_block_*.bin"))
    for path in blocks:
        assert cell.boot(path.read_bytes().ljust(about["memory"]["saved_bytes"], b"\0")), path
        cell.run(drive, slice(500, None))
        assert limits()["discharge_limit_ampere"] > 1
    assert len(blocks) > 1
    subprocess.run(
        ["cc", "-std=c99", *Path("firmware").glob("*.c"), "-lm", "-o", "main"], check=True
    )
    assert b"energy_watt_hour: " in subprocess.check_output(["./main"])


def test_onnx_gives_the_limits_of_a_pack():
    about = export("lg-hg2-bms", "graph", format="onnx", series=3, **LIMITS)
    assert {"lowest_cell", "time_to_full_second"} < set(about["outputs"])
    assert about["check"]["largest_difference"] < 0.01 > about["check"]["limits_difference_share"]
