"""A pack in firmware."""

import ctypes
import subprocess
from pathlib import Path

import numpy as np
import pytest

import batlight
from batlight.export.check_data import Drive
from batlight.io import TIME
from batlight_plugins.pack.in_use import Unit, simulate_pack
from tests.export.models import strict_export
from tests.export.test_service import Firmware

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


def test_c_follows_the_cells_across_a_power_loss(tool):
    tool("cc")
    model, folder = batlight.load("lg-hg2-bms"), Path("firmware")
    units = [Unit(), Unit(joint_ohm=0.03), Unit(), Unit(points=-5), Unit()]
    log = simulate_pack(model.cell, units, 4, np.random.default_rng(0)).log.assign(balancing=0)
    log.loc[600:, "cell_05_voltage_volt"] = 65.535
    about = strict_export("lg-hg2-bms", folder, data=log, series=5)
    samples = np.ascontiguousarray(log[about["inputs"]], np.float32)
    drive, cell = Drive(samples, log[TIME].diff().fillna(0).to_numpy()), Firmware(folder)
    sleep = np.flatnonzero(drive.elapsed_s > 600)[3]
    cell.run(drive, slice(sleep))
    assert cell.boot(cell.save())
    last = cell.run(drive, slice(sleep, None))[-1]
    stream = model.stream()
    stream.update(log)
    assert last[:9] == pytest.approx(list(stream.latest.values())[:9], abs=0.02)

    cells = np.zeros((len(about["cell_outputs"]), 5), np.float32)
    cell.c.batlight_read_cells(cell.state, cells.ctypes.data_as(ctypes.c_void_p))
    expected = stream.cells[about["cell_outputs"][:-1]].to_numpy().T
    np.testing.assert_allclose(cells[:-1], expected, atol=0.05, rtol=0.01)
    bits = {name: 2**bit for bit, name in enumerate(about["finding_bits"])}
    wanted = [0, bits["high_resistance"], 0, bits["imbalance"], bits["sensor"]]
    assert cells[-1].view(np.uint32).tolist() == wanted

    subprocess.run(["cc", "-std=c99", *folder.glob("*.c"), "-lm", "-o", "main"], check=True)
    assert b"Passed" in subprocess.check_output(["./main"])
