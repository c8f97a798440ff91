"""PyBatterySE's EKF as an outside peer. It gets the slow test and the labelled training days."""

import json
import subprocess
from pathlib import Path

import pandas as pd
from cell_types import CHEMISTRIES, cell_type

from batlight.cell.smooth import SOC_KNOTS
from batlight.io import TIME
from batlight_plugins.soc.heads.adaptive.head import SLOW_TEST
from batlight_plugins.soc.suites.cases import CASES
from models import PERIOD_S, expected, series_of

TYPE = "lg_hg2"


def peer(python: Path) -> None:
    """`python` is that of an environment with PyBatterySE, which needs an older SciPy."""

    def columns(log: pd.DataFrame) -> list[list[float]]:
        return [values.tolist() for values in series_of(log)]

    def runs(logs: list[pd.DataFrame]) -> dict[str, list]:
        cases = "logged", "woken", "offset"
        return {k: [columns(run) for log in logs for run in CASES[k](log, 1.0)] for k in cases}

    own, ocv = cell_type(TYPE), expected(TYPE, CHEMISTRIES["nmc"], SLOW_TEST).ocv_volt
    job = {"period_s": PERIOD_S, "soc": (SOC_KNOTS / 100).tolist(), "ocv": ocv.tolist()}
    # It counts the SOC from the first label alone, so short pieces keep the count right.
    pieces = [piece for log in own.train for _, piece in log.groupby(log[TIME] // 7200)]
    pieces = [columns(piece) for piece in pieces if len(piece) > 600]
    job |= {"train": pieces, "val": runs(own.val), "test": runs(own.test)}
    worker = Path(__file__).with_name("peer_worker.py")
    subprocess.run([python, "-I", worker], input=json.dumps(job), text=True, check=True)
