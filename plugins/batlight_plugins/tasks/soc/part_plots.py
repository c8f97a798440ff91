"""What a gate and a fusion do over time."""

from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.figure import Figure

from batlight.data import Stretch
from batlight.nn import FusedNetwork, Model, Network
from batlight_plugins.embeddings.gated import GatedEmbedding

_MOST_STEPS = 1000


def part_figures(model: Model, stretches: Sequence[Stretch]) -> dict[str, Figure]:
    """`stretches` are in the order of time."""
    figures, networks = {}, {"": model}
    if isinstance(model, FusedNetwork):
        figures["fusion_weights"] = plot_weights(model, max(stretches, key=len))
        networks = {f"_{name}": network for name, network in model.branches.items()}
    for suffix, network in networks.items():
        if isinstance(network, Network) and isinstance(network.embedding, GatedEmbedding):
            figures[f"gate{suffix}"] = plot_gate(network, network.embedding, stretches)
    return figures


def _hours(stretch: Stretch) -> np.ndarray:
    return (stretch.time_s[stretch.step_ends] - stretch.time_s[0]) / 3600


@torch.inference_mode()
def plot_gate(network: Network, embedding: GatedEmbedding, stretches: Sequence[Stretch]) -> Figure:
    """In the first, the middle and the last stretch of a cell; or in thirds, if it has fewer."""
    own = [stretch for stretch in stretches if stretch.group == stretches[0].group]
    if len(own) < 3:
        size = len(whole := max(own, key=len)) // 3 + 1
        own = [
            whole[start : start + size]
            for start in (0, (len(whole) - size) // 2, len(whole) - size)
        ]
    figure = Figure(figsize=(13, 4), dpi=110, layout="constrained")
    axes = figure.subplots(1, 3, sharey=True)
    twins = [axis.twinx() for axis in axes]
    shown = {"early": own[0], "midway": own[len(own) // 2], "late": own[-1]}
    for axis, twin, (title, stretch) in zip(axes, twins, shown.items(), strict=True):
        scaled, batch = network.embedding_inputs(stretch.batch())
        axis.plot(_hours(stretch), batch.inputs[0, :, embedding.index], color="0.6", linewidth=3)
        twin.plot(_hours(stretch), embedding.gate(scaled)[0], color="C0", linestyle="--")
        axis.set(title=title, xlabel="time / h")
        twin.set_ylim(0, 1)
        twin.tick_params(colors="C0", labelright=twin is twins[-1])
    axes[0].set_ylabel(embedding.channel, parse_math=False)
    twins[-1].set_ylabel("gate (dashed)", color="C0")
    figure.suptitle(f"The gate and its signal on {own[0].group}", parse_math=False)
    return figure


@torch.inference_mode()
def plot_weights(model: FusedNetwork, stretch: Stretch) -> Figure:
    stretch = stretch[: _MOST_STEPS * stretch.rows_per_step]
    fused, hours = model.fuse(batch := stretch.labelled_batch()), _hours(stretch)
    assert batch.target is not None
    figure = Figure(figsize=(11, 7), dpi=110, layout="constrained")
    level, errors, weights = figure.subplots(3, sharex=True)
    level.plot(hours, batch.target[0], color="0.7", linewidth=4, label="reference")
    level.plot(hours, fused.estimate[0], color="k", linewidth=1, label="fusion")
    errors.axhline(0, color="0.7", linewidth=1)
    errors.plot(hours, fused.branches[0] - batch.target[0, :, None], linewidth=0.9)
    errors.plot(hours, fused.estimate[0] - batch.target[0], color="k", linewidth=1)
    weights.stackplot(hours, fused.weights[0].T, labels=[f" {n}" for n in model.names], step="post")
    level.set_ylabel("SOC / %")
    errors.set_ylabel("error / points")
    weights.set(ylabel="weight", xlabel="time / h", ylim=(0, 1))
    figure.legend(loc="outside lower center", ncols=2 + len(model.names), frameon=False)
    figure.suptitle(f"{stretch.recording}: {model.mode}", parse_math=False)
    return figure
