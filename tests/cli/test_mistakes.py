"""A user's mistake ends with status 2 and one short message, and writes nothing."""

from pathlib import Path

import pytest

from batlight import BatlightError
from tests.helpers import TINY


def assert_refused(result, *phrases):
    assert result.status == 2
    assert result.err.count("\n") == 1, result.err
    for phrase in phrases:
        assert phrase in result.err
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--trainer.max_epoch=3", "trainer.max_epoch. Did you mean 'trainer.max_epochs'"),
        ("--model.encoder.n_layer=3", "model.encoder.n_layer. Did you mean 'n_layers'"),
        ("--model.encodr=mamba", "model.encodr. Did you mean 'encoder'"),
        ("--model.optimizer.rl=1", "Unknown key model.optimizer.rl"),
        ("--data.batchsize=3", "data.batchsize. Did you mean 'batch_size'"),
        (
            "--model.encoder=mamab",
            "'mamab' is installed in batlight.encoders. Did you mean 'mamba'",
        ),
        ("--data=nassa", "Did you mean 'nasa'"),
        ("--model.head=zzz", "local_ridge, mlp, observer"),
        ("--model.encoder=nowhere.Encoder", "model.encoder: No module named 'nowhere'"),
        ("--model.encoder=torch.nn.GRU", "subclass of"),
        ("--model.encoder.n_layers=two", "model.encoder.n_layers: two. Expected int"),
        ("--model.optimizer.lr=fast", "model.optimizer.lr: fast. Expected float"),
        ("--data.resampler=cubic", "cubic. Expected one of ['linear', 'random', 'anchors']"),
        ("--trainer.max_epochs=1.5", "trainer.max_epochs: 1.5. Expected int"),
        ("--model.optimizer.betas=[1]", "betas: [1]. Expected tuple with 2 elements"),
        ("--model.optimizer=Adamm", "model.optimizer. Expected a dot import path string: Adamm"),
        ("--data.test_cells=x", "data.test_cells: x. Expected a list"),
        ("--data=nasa.", "Bad value for data. Unexpected import path"),
        ("--model.encoder.n_layers=0", "model.encoder: n_layers must be positive"),
        ("--model.encoder.d_state=-1", "model.encoder: d_state must be positive"),
        ("--model.encoder.drop_path=1", "drop_path must be at least 0 and below 1"),
        ("--model.optimizer.lr=-1", "model.optimizer: Invalid learning rate"),
        ("--model.lr_scheduler=StepLR", "step_size is missing"),
        ("--data.batch_size=0", "batch_size must be positive"),
        ("--data.length=1", "length must be at least 2"),
        ("--seed_everything=-1", "seed_everything must be from 0"),
        ("--trainer.max_epochs=0", "must not be 0"),
        ("--trainer.accelerator=abacus", "accelerator"),
        ("--trainer.devices=0", "devices"),
        ("--trainer.precision=64", "trainer.precision must be"),
        ("--data.test_cells=[a]", "Cell a is in both data.train_cells and data.test_cells"),
        ("--data.channels=[voltage_volt]", "model.head: It needs the channel 'discharged_ah'"),
        (
            "--data.channels=[discharged_ah,pressure]",
            "Cell a: The table needs one column 'pressure'",
        ),
        ("--data.start_cycles={q: [3]}", "names q, which is not a test cell"),
        ("--model.embedding.cls_position=tail", "model.head: gated_charge needs one token per"),
        ("--ckpt_path=nothing.ckpt", "nothing.ckpt does not exist"),
        ("stray", "Unexpected argument 'stray'"),
    ],
)
def test_on_the_command_line(cli, option, message):
    assert_refused(cli("fit", *TINY, option), message)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("trainr: {max_epochs: 1}", "Did you mean 'trainer'"),
        ("trainer: {max_epoch: 1}", "Did you mean 'trainer.max_epochs'"),
        ("optimizer: {class_path: Adam}", "Did you mean 'model.optimizer'"),
        ("extend: demo", "Did you mean 'extends'"),
        ("model: {init_args: {encoder: {init_args: {d_stat: 1}}}}", "Did you mean 'd_state'"),
        ("model: {init_args: {head: {class_path: mpl}}}", "Did you mean 'mlp'"),
        ("data: {init_args: {length: long}}", "Bad value for data.length: long"),
        ("data: {class_path: nasa, initargs: {split: S}}", "initargs"),
    ],
)
def test_in_a_recipe_names_the_file_that_holds_it(cli, line, message):
    Path("base.yaml").write_text(f"extends: demo\n{line}")
    Path("top.yaml").write_text("extends: base.yaml\nseed_everything: 1")
    assert_refused(cli("fit", "--config", "top.yaml"), "base.yaml: ", message)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fitt"], "Did you mean 'fit'"),
        (["fit"], "Name a recipe with --config"),
        (["fit", "--data=nasa"], "model is missing"),
        (["fit", "--data=nasa", "--model=soh"], "loss is missing"),
        (["fit", "--data=nasa", "--model=soh", "--model.loss=mae"], "embedding is missing"),
        (["fit", "-c", "sambamixer_xxl"], "Did you mean 'sambamixer_xl'"),
        (["fit", "-c", "soh_nasa"], "batlight data get nasa"),
        (["fit", "-c", "soh_nasa", "--data.root=absent"], "absent, is empty or does not exist"),
        (["test", "-c", "demo"], "Add --ckpt_path"),
    ],
)
def test_incomplete_commands(cli, arguments, message):
    assert_refused(cli(*arguments), message)


def test_a_section_without_a_class_path(cli):
    Path("r.yaml").write_text("data:\n  class_path:\n  init_args: {split: S}")
    assert_refused(cli("check", "r.yaml"), "r.yaml: data needs a class_path")


def test_sections_that_are_commented_out_are_no_mistake(cli):
    Path("r.yaml").write_text("extends: demo\nmodel:\n  init_args:\ntrainer:\n  # max_epochs: 3")
    assert cli("check", "r.yaml").status == 0


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--trainer.limit_train_batches=0.01", "limit_train_batches"),
        ("--trainer.callbacks+={class_path: EarlyStopping, init_args: {monitor: x}}", "val_mae"),
    ],
)
def test_mistakes_that_show_only_while_training(cli, option, message):
    assert_refused(cli("fit", *TINY, option, "--run_dir=run"), "trainer: ", message)


def test_debug_shows_the_traceback(cli):
    with pytest.raises(BatlightError):
        cli("fit", "--debug", "--config", "absent.yaml")
