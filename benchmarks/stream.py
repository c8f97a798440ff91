"""Time an SOC model's stream from Python, on a simulated 24-hour log at 1 Hz.

    python benchmarks/stream.py [RUN_FOLDER]

Without a run folder it times the untrained network of soc_lg_hg2, which does the same arithmetic.
Exits with 1 if a target is missed.
"""

import argparse
import statistics
import sys
import time

import numpy as np
import pandas as pd

import batlight
from batlight.config.settings import Setting
from batlight.inference.estimator import Estimator
from batlight.io import TIME
from batlight.training.experiment import Experiment
from batlight_plugins.soc.data.simulated import SimulatedDrive

DAY_S, STEPS, REPEATS = 24 * 3600, 2000, 5
TARGET_STEP_S, TARGET_DAY_S = 200e-6, 2.0


def day_log() -> pd.DataFrame:
    drive = next(SimulatedDrive(temperatures=[25]).load_recordings()).table
    seconds = np.arange(DAY_S)
    return drive.iloc[seconds % len(drive)].assign(**{TIME: seconds})


def seconds_per_call(model: Estimator, log: pd.DataFrame) -> float:
    stream, samples = model.stream(), log.to_dict("records")
    start = time.perf_counter()
    for sample in samples:
        stream.step(sample)
    return (time.perf_counter() - start) / len(samples)


def seconds_in_one_pass(model: Estimator, log: pd.DataFrame) -> float:
    start = time.perf_counter()
    model.stream().update(log)
    return time.perf_counter() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run_folder", nargs="?")
    if folder := parser.parse_args().run_folder:
        model = batlight.load(folder)
    else:
        model = Estimator(Experiment([Setting("config", "soc_lg_hg2")]).model.network.eval())
    log = day_log()
    slow_log = log[:STEPS].assign(**{TIME: model.network.spec.period_s * np.arange(STEPS)})
    cases = {
        "step(), if each call runs the network": (seconds_per_call, slow_log, TARGET_STEP_S),
        "step(), on average at 1 Hz": (seconds_per_call, log[: 8 * STEPS], TARGET_STEP_S),
        "update(), 24 hours at 1 Hz": (seconds_in_one_pass, log, TARGET_DAY_S),
    }
    missed = False
    for name, (measure, table, target_s) in cases.items():
        measure(model, table[:100])
        seconds = statistics.median(measure(model, table) for _ in range(REPEATS))
        print(f"{name:40}{1e3 * seconds:9.3f} ms   target {1e3 * target_s:g} ms")
        missed |= seconds > target_s
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
