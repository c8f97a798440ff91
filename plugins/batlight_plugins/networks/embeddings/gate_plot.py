"""What the gate of a gated embedding does over a cell's life."""

from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.figure import Figure

from batlight.nn import Network


@torch.inference_mode()
def plot_gate(network: Network, embedding: Any, stretches: Sequence[Any]) -> Figure:
    """In the first, the middle and the last stretch of a cell; or in thirds, if it has fewer."""
    life = [stretch for stretch in stretches if stretch.group == stretches[0].group]
    if len(life) < 3:
        size = len(whole := max(life, key=len)) // 3 + 1
        life = [
            whole[start : start + size]
            for start in (0, (len(whole) - size) // 2, len(whole) - size)
        ]
    figure = Figure(figsize=(13, 4), dpi=110, layout="constrained")
    axes = figure.subplots(1, 3, sharey=True)
    twins = [axis.twinx() for axis in axes]
    shown = {"early": life[0], "midway": life[len(life) // 2], "late": life[-1]}
    for axis, twin, (title, stretch) in zip(axes, twins, shown.items(), strict=True):
        scaled, batch = network.embedding_inputs(stretch.batch())
        axis.plot(stretch.step_hours, batch.inputs[0, :, embedding.index], color="0.6", linewidth=3)
        twin.plot(stretch.step_hours, embedding.gate(scaled)[0], color="C0", linestyle="--")
        axis.set(title=title, xlabel="time / h")
        twin.set_ylim(0, 1)
        twin.tick_params(colors="C0", labelright=twin is twins[-1])
    axes[0].set_ylabel(embedding.channel, parse_math=False)
    twins[-1].set_ylabel("gate (dashed)", color="C0")
    figure.suptitle(f"The gate and its signal on {life[0].group}", parse_math=False)
    return figure
