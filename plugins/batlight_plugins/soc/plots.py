"""How an SOC model answers a pulse, how it drifts over hours, and how it weighs its branches."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from batlight.io import TIME
from batlight.nn import Mamba, Model
from batlight_plugins.soc.data.stretches import Stretch

_PULSES = (("10 mV", 0, 0.01), ("1 A", 1, 1.0))  # name, signal, size
_PULSE_SHARES = (0.25, 0.5, 0.75)  # how far into the stretch
_MAX_STEPS = 1000  # of fusion weights


def pulse_response(
    network: Model, stretch: Stretch, step: int, signal: int, size: float
) -> np.ndarray:
    """The change of the estimate, from `step` on, if one signal is higher during that step."""
    signals, rows = stretch.signals.copy(), stretch.rows_per_step
    signals[max((step - 1) * rows + 1, 0) : step * rows + 1, signal] += size
    with torch.inference_mode():
        pulsed, plain = (
            network(s.batch())[0] for s in (replace(stretch, signals=signals), stretch)
        )
    return (pulsed - plain)[step:].numpy()


def scan_kernels(network: Model, stretch: Stretch, step: int) -> list[np.ndarray]:
    """For each Mamba layer, the RMS over channels of the scan's response to a pulse at `step`."""
    kernels = []

    def record(layer: Mamba, arguments: tuple[torch.Tensor]) -> None:
        response = layer.impulse_response(arguments[0], step)[0]
        kernels.append(response.square().mean(-1).sqrt().numpy())

    layers = (module for module in network.modules() if isinstance(module, Mamba))
    hooks = [layer.register_forward_pre_hook(record) for layer in layers]
    try:
        with torch.inference_mode():
            network(stretch.batch())
    finally:
        for hook in hooks:
            hook.remove()
    return kernels


def plot_impulse_response(network: Model, stretch: Stretch) -> Figure:
    """The network is not linear, so the pulses are added to a real stretch."""
    period_s, steps = stretch.spec.period_s, len(stretch.time_s[stretch.step_ends])
    assert period_s is not None
    kernels = scan_kernels(network, stretch, steps // 2)
    panels = len(_PULSES) + 1 if kernels else len(_PULSES)
    figure = Figure(figsize=(4.5 * panels, 4), dpi=110, layout="constrained")
    axes = figure.subplots(1, panels)
    for axis, (name, signal, size) in zip(axes, _PULSES, strict=False):
        axis.axhline(0, color="0.7", linewidth=1)
        for step in (int(share * steps) for share in _PULSE_SHARES):
            response = pulse_response(network, stretch, step, signal, size)
            label = f"at {stretch.soc_percent[stretch.step_ends][step]:.0f} % SOC"
            axis.plot(period_s * np.arange(len(response)), response, linewidth=1.2, label=label)
        axis.set(title=f"{name} more for {period_s:g} s", ylabel="change of estimate / points")
    for block, kernel in enumerate(kernels, start=1):
        relative = kernel / max(kernel.max(), 1e-30)
        axes[-1].plot(period_s * np.arange(len(kernel)), relative, label=f"block {block}")
        axes[-1].set(title="A pulse into each scan", ylabel="RMS response / its peak")
    for axis in axes:
        axis.set_xscale("symlog", linthresh=period_s)
        axis.set(xlabel="time after the pulse / s", xlim=(0, None))
        axis.legend(frameon=False)
    figure.suptitle(f"Impulse response on {stretch.recording}", parse_math=False)
    return figure


def plot_drift(drives: Sequence[pd.DataFrame], columns: Iterable[str]) -> Figure:
    figure = Figure(figsize=(8, 4), dpi=110, layout="constrained")
    axis = figure.subplots()
    axis.axhline(0, color="0.7", linewidth=1)
    for number, column in enumerate(columns):
        for drive in drives:
            errors = drive[column] - drive["target"]
            (line,) = axis.plot(
                (drive[TIME] - drive[TIME][0]) / 3600, errors, f"C{number}", linewidth=0.9
            )
            line.set_zorder(10 - number)
        line.set_label(column)
    axis.set(xlabel="time / h", ylabel="error / points", title="Drift with a current offset")
    axis.legend(frameon=False)
    return figure


@torch.inference_mode()
def plot_weights(model: Model, stretch: Stretch) -> Figure:
    stretch = stretch[: _MAX_STEPS * stretch.rows_per_step]
    fused, hours = model.fuse(batch := stretch.labelled_batch()), stretch.step_hours
    assert batch.target is not None
    figure = Figure(figsize=(11, 7), dpi=110, layout="constrained")
    level, errors, weights = figure.subplots(3, sharex=True)
    level.plot(hours, batch.target[0], color="0.7", linewidth=4, label="reference")
    level.plot(hours, fused.estimate[0], color="k", linewidth=1, label="fusion")
    errors.axhline(0, color="0.7", linewidth=1)
    errors.plot(hours, fused.branches[0] - batch.target[0, :, None], linewidth=0.9)
    errors.plot(hours, fused.estimate[0] - batch.target[0], color="k", linewidth=1)
    weights.stackplot(
        hours, fused.weights[0].T, labels=[f" {n}" for n in model.branches], step="post"
    )
    level.set_ylabel("SOC / %")
    errors.set_ylabel("error / points")
    weights.set(ylabel="weight", xlabel="time / h", ylim=(0, 1))
    figure.legend(loc="outside lower center", ncols=2 + len(model.branches), frameon=False)
    figure.suptitle(f"{stretch.recording}: {model.mode}", parse_math=False)
    return figure
