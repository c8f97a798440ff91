import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer

import batlight
from batlight import BatlightError
from batlight.nn import Encoder
from batlight_plugins.networks.embeddings import LinearEmbedding
from batlight_plugins.networks.heads.mlp import MlpHead
from batlight_plugins.networks.losses import MseLoss
from batlight_plugins.soh.discharge.simulated import SimulatedAgeing
from batlight_plugins.soh.discharge.task import SohTask


class Scaled(Encoder):
    def __init__(self, inputs, factor=1.0):
        super().__init__(inputs)
        self.factor = factor

    def forward(self, tokens):
        return self.factor * tokens


def task_with(encoder):
    embedding = partial(LinearEmbedding, d_model=4)
    return SohTask(embedding=embedding, encoder=encoder, head=MlpHead, loss=MseLoss())


def edited(run, edit):
    content = torch.load(run / "best.ckpt")
    edit(content)
    torch.save(content, "edited.ckpt")
    return "edited.ckpt"


def test_a_model_built_in_python_loads_once_its_own_class_is_allowed():
    task = task_with(lambda inputs: Scaled(inputs, 3.0))
    data = SimulatedAgeing(train_cells=["a"], test_cells=["x"], cycles=6, length=8)
    trainer = Trainer(max_epochs=1, logger=False, enable_checkpointing=False, accelerator="cpu")
    trainer.fit(task, datamodule=data)
    trainer.save_checkpoint("own.ckpt")
    (scores,) = trainer.test(task, datamodule=data)

    with pytest.raises(BatlightError, match=r"Scaled, is not a plugin.*allow="):
        batlight.load("own.ckpt")
    estimates = batlight.load("own.ckpt", allow=[Scaled]).estimate(data.load_cell("x").table)
    error = (estimates.soh_percent - data.rows("test").target).abs().mean()
    assert error == pytest.approx(scores["test_mae"], abs=1e-4)


def test_an_argument_that_cannot_be_saved_is_refused_before_training():
    with pytest.raises(BatlightError, match=r"model\.encoder\.factor is a Tensor"):
        task_with(partial(Scaled, factor=torch.ones(1))).build(SimulatedAgeing())


def test_loading_imports_no_path_that_the_file_names(trained_run, monkeypatch):
    Path("unasked.py").write_text("class Encoder: ...")
    monkeypatch.syspath_prepend(Path.cwd())
    path = edited(
        trained_run,
        lambda c: c["batlight"]["network"]["encoder"].update(class_path="unasked.Encoder"),
    )
    with pytest.raises(BatlightError, match="may not import code"):
        batlight.load(path)
    assert "unasked" not in sys.modules


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda c: c.pop("batlight"), "not a batlight checkpoint"),
        (lambda c: c["batlight"].update(format_version=99), "version 99.*Upgrade batlight"),
        (lambda c: c["batlight"]["network"]["head"].update(class_path="gone"), "named 'gone'"),
        (lambda c: c["state_dict"].popitem(), "does not fit the installed plugins"),
        (lambda c: c.update(extra=Scaled), "more than tensors and plain data"),
    ],
)
def test_unusable_checkpoints_are_refused(trained_run, edit, message):
    with pytest.raises(BatlightError, match=f"edited.ckpt.*{message}"):
        batlight.load(edited(trained_run, edit))


@pytest.mark.parametrize("size", [0, 10, 5000])
def test_a_cut_off_checkpoint_is_refused(trained_run, size):
    Path("cut.ckpt").write_bytes((trained_run / "best.ckpt").read_bytes()[:size])
    with pytest.raises(BatlightError, match="cut short"):
        batlight.load("cut.ckpt")
