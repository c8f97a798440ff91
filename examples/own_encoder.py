"""Train an encoder of your own from Python, save it, and estimate with it, on simulated cells.

python examples/own_encoder.py
"""

import tempfile
from functools import partial
from pathlib import Path

import torch
from lightning.pytorch import Trainer, seed_everything
from torch import Tensor, nn

import batlight
from batlight.nn import Encoder, Layout
from batlight_plugins.networks.embeddings import LinearEmbedding
from batlight_plugins.networks.heads.mlp import MlpHead
from batlight_plugins.networks.losses import MaeLoss
from batlight_plugins.soh.discharge.simulated import SimulatedAgeing
from batlight_plugins.soh.discharge.task import SohTask


class GruEncoder(Encoder):
    capabilities = frozenset({"causal"})

    def __init__(self, inputs: Layout, n_layers: int = 1) -> None:
        super().__init__(inputs)
        self.gru = nn.GRU(inputs.width, inputs.width, n_layers, batch_first=True)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.gru(tokens)[0]


def main() -> None:
    seed_everything(0)
    data = SimulatedAgeing(channels=["voltage_volt", "current_ampere", "discharged_ah"], length=16)
    task = SohTask(
        embedding=partial(LinearEmbedding, d_model=16),
        encoder=partial(GruEncoder, n_layers=1),
        head=MlpHead,
        loss=MaeLoss(),
        optimizer=partial(torch.optim.AdamW, lr=5e-3),
    )
    trainer = Trainer(max_epochs=10, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(task, datamodule=data)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "gru.ckpt")
        trainer.save_checkpoint(path)
        estimator = batlight.load(path, allow=[GruEncoder])

    unseen = data.load_cell("sim-a")
    estimates = estimator.estimate(unseen.table)
    errors = estimates["soh_percent"] - estimates["cycle_count"].map(unseen.soh_percent)
    print(f"MAE on a simulated cell: {errors.abs().mean():.2f} points")


if __name__ == "__main__":
    main()
