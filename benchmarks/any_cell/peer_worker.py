"""Runs in PyBatterySE's environment. It reads the job of `peer.py`, and prints the errors."""

import json
import os
import sys
import time

os.environ["TQDM_DISABLE"] = "1"

import numpy as np
from pybatteryid import ModelStructure
from pybatteryid.identification import identify_model
from pybatteryse import load_filter, load_statespace_representation

ORDER = 2
BASIS = ["s", "exp[-8*[s]^1]", "exp[0.05*sqrt[|i|]]", "exp[[0.00366*T+1]^-1]", "d[0.01,0.99]"]
NOISES = [(current, volt) for current in (1e-2, 1.0) for volt in (1e-4, 1e-2)]  # variances

job = json.load(sys.stdin)


def data_set(run: list[list[float]]) -> dict:
    names = "voltage_values", "current_values", "temperature_values"
    return {"initial_soc": run[3][0] / 100} | dict(zip(names, np.array(run[:3]), strict=True))


structure = ModelStructure(battery_capacity=3600, sampling_period=job["period_s"])
structure.add_emf_function({"soc_values": job["soc"], "voltage_values": job["ocv"]})
structure.add_basis_functions(BASIS)
model = identify_model(
    list(map(data_set, job["train"])), structure, ORDER, 2, ["ridgecv.sklearn"], "concatenate"
)
space = load_statespace_representation(model, state_components=["s", "overpotentials"])


def error(run: list[list[float]], noise: tuple[float, float]) -> float:
    ekf = load_filter(
        space, "extended_kalman_filter", variance_eta_u=noise[0], variance_eta_y_e=noise[1]
    )
    start = [min(np.interp(run[0][0], job["ocv"], job["soc"]), 1.0), *[0.0] * ORDER]
    states, _ = ekf.run(data_set(run), np.array(start), np.diag([0.1, *[0.01] * ORDER]))
    return np.abs(100 * states[:, 0].clip(0, 1) - run[3]).mean()


def errors(split: str, noise: tuple[float, float]) -> dict[str, float]:
    return {
        k: round(np.mean([error(r, noise) for r in v]).item(), 2) for k, v in job[split].items()
    }


on_val = {noise: errors("val", noise) for noise in NOISES}
best = min(on_val, key=lambda noise: sum(on_val[noise].values()))
print(f"Validation, by the variances of current and voltage: {on_val}", flush=True)
began, steps = time.process_time(), sum(len(r[0]) for v in job["test"].values() for r in v)
print(f"Test: {errors('test', best)}")
print(f"{1e6 * (time.process_time() - began) / steps:.0f} µs of CPU time a step")
