"""Parse a recipe and its overrides with LightningCLI, and instantiate what they name."""

import argparse
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import torch
import yaml
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from batlight import compat
from batlight.config.arguments import expand, restore_names
from batlight.config.parse_errors import explain
from batlight.config.settings import IN_MEMORY, NO_VALUE, RECIPE, Setting, are_tables
from batlight.data import DataModule
from batlight.errors import BatlightError
from batlight.runs.checkpoint import Checkpoint

_TRAINER_DEFAULTS = {
    "devices": 1,
    "max_epochs": 100,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}
_NOT_SAVED = ("run_dir", "ckpt_path", "all_folds")
_DESCRIPTION = (
    "A recipe names the data, the model and the trainer. Flags change its keys, as in "
    "--data.batch_size 64. `batlight recipes` lists the packaged recipes."
)
_FLAG_HELP = {
    "config": "A recipe file, or the name of a packaged recipe.",
    "seed_everything": "The seed of all random numbers.",
    "trainer.max_epochs": "The number of epochs.",
    "trainer.max_time": "Stop the training after this time, written as DD:HH:MM:SS.",
    "trainer.accelerator": "cpu, gpu or auto.",
    "trainer.devices": "The number of devices.",
    "trainer.logger": "wandb, to log to Weights & Biases as well as to CSV files.",
    "model": "The task. Its parts have flags too, as in --model.encoder lstm.",
    "data": "The datamodule. Its options have flags too, as in --data.files cells.",
}
_GROUP_TITLES = {
    "trainer": "Training. Every other argument of Lightning's Trainer works too",
    "model": "The model. --model.encoder.help NAME lists the options of an encoder",
    "data": "The data. --data.help NAME lists the options of a datamodule",
}


@dataclass(frozen=True, kw_only=True)
class IntervalSettings:
    """How a fit calibrates its intervals.

    Args:
        level: The share of the true values that the intervals should hold. 0 turns them off.
        refits: Train this many further models, each without a part of the training cells or groups,
            and calibrate on their errors there. Or a list with the names that each leaves out. By
            default the validation data serves, unless it is only cycles of the training cells.
        refit_effort: The share of `trainer.max_epochs` and `max_time` that each refit gets. Under 1
            it suits only a head with a spread of its own, which grows with the refit's errors.
    """

    level: float = 0.9
    refits: int | list[list[str]] = 0
    refit_effort: float = 1.0

    def __post_init__(self) -> None:
        if not 0 <= self.level < 1:
            raise BatlightError(f"intervals.level must be from 0 to below 1, not {self.level}.")
        if not 0 < self.refit_effort <= 1:
            raise BatlightError("intervals.refit_effort must be above 0, and at most 1.")
        if isinstance(self.refits, int) and (self.refits < 0 or self.refits == 1):
            raise BatlightError("intervals.refits must be 0, at least 2, or lists of names.")


class RecipeParser(LightningCLI):
    """Holds the parsed `config`, and in `config_init` its objects. No data is read yet."""

    datamodule: DataModule
    _parsers: ClassVar[dict[Any, LightningArgumentParser]] = {}

    def __init__(self, settings: Sequence[Setting], task_class: type, command: str) -> None:
        self.settings = list(settings)
        recipes = [value for key, value in settings if key == RECIPE and value is not NO_VALUE]
        self.source = Path(recipes[-1]) if recipes else None
        super().__init__(
            task_class,
            DataModule,
            subclass_mode_model=True,
            subclass_mode_data=True,
            run=False,
            seed_everything_default=0,
            trainer_defaults=_TRAINER_DEFAULTS,
            save_config_callback=None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_kwargs={
                "prog": f"batlight {command}",
                "description": _DESCRIPTION,
                "exit_on_error": False,
                "allow_abbrev": False,
            },
        )

    def setup_parser(self, add_subcommands: bool, main_kwargs: Any, subparser_kwargs: Any) -> None:
        """A study parses many recipes with one parser. A flag like --help changes its parser."""
        key = self.model_class, main_kwargs["prog"]
        prints = any(name == "print_config" or value is NO_VALUE for name, value in self.settings)
        parsers = {} if prints else self._parsers
        if key not in parsers:
            super().setup_parser(add_subcommands, main_kwargs, subparser_kwargs)
            parsers[key] = self.parser
        self.parser = parsers[key]

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--run_dir", type=Path | None, help="The run folder. By default a new one under runs/."
        )
        parser.add_argument(
            "--ckpt_path",
            type=Path | None,
            help="For fit, the last.ckpt to resume. Otherwise the checkpoint or run folder to use.",
        )
        parser.add_argument(
            "--init_from",
            type=Path | None,
            help="For fit, a run folder or checkpoint whose weights are fine-tuned.",
        )
        parser.add_argument(
            "--all_folds",
            action="store_true",
            help="For fit, leave out each cell or quarter in turn, and give the mean error.",
        )
        parser.add_argument("--intervals", type=IntervalSettings, default=IntervalSettings())
        parser.add_argument(
            "--mixed_precision",
            type=bool,
            default=False,
            help="Use bf16 where it is faster, unless trainer.precision is set.",
        )
        parser.add_argument(
            "--smaller_recipe", type=str | None, help="A quicker recipe, which a long fit suggests."
        )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        if not self.settings:
            raise BatlightError("Name a recipe with --config. `batlight recipes` lists some.")
        origins, expanded = zip(*compat.with_earlier_encoder(expand(self.settings)), strict=True)
        if replaced := compat.earlier_recipes(origins, expanded, _named_checkpoint):
            origins, expanded = zip(*expand(self.settings, replaced), strict=True)
        if "--help" in expanded:
            _shorten_help(parser)
        try:
            self.config = parser.parse_args(list(expanded))
        except argparse.ArgumentError as error:
            where = origins[_first_to_fail(parser, expanded, str(error))]
            raise BatlightError(where + explain(str(error), parser)) from error
        if self.config.get("data") is None:
            raise BatlightError("data is missing. Set it in the recipe or with --data.")
        seed = self.config["seed_everything"]
        if not 0 <= seed < 2**32:
            raise BatlightError(f"seed_everything must be from 0 to {2**32 - 1}, not {seed}.")

    def instantiate_classes(self) -> None:
        self.seed = torch.initial_seed()
        try:
            self.config_init = self.parser.instantiate(self.config)
        except (ValueError, MisconfigurationException) as error:
            cause = error.__cause__ or error  # jsonargparse wraps what a constructor raises
            raise BatlightError(f"Bad value in the recipe: {cause}") from error
        except ModuleNotFoundError as error:
            remedy = "batlight's extra `wandb`" if "wandb" in str(error) else "it"
            raise BatlightError(
                f"The recipe needs a package ({error}). Install {remedy}."
            ) from error
        self.datamodule, self.model = self.config_init["data"], self.config_init["model"]
        self.intervals: IntervalSettings = self.config_init["intervals"]
        if tables := [value for value in dict(self.settings).values() if are_tables(value)]:
            self.datamodule.use_tables(tables[-1])
        elif IN_MEMORY in self.config["data"].values():
            raise BatlightError(
                "This run was fitted on tables in memory. Give them again as the override "
                "data.files of batlight.fit, or name files with --data.files."
            )

    @property
    def label(self) -> str:
        return self.source.stem if self.source else "run"

    def recipe(self) -> dict[str, Any]:
        """Every setting, without those that tie it to one run folder."""
        text = self.parser.dump(self.config, skip_unset=False, skip_validation=True)
        recipe = yaml.safe_load(text)
        restore_names(recipe)
        return {key: value for key, value in recipe.items() if key not in _NOT_SAVED}


def _named_checkpoint(arguments: Sequence[str]) -> dict[str, Any] | None:
    """The entry of the checkpoint to resume or to start from. A bad one is refused later."""
    given: dict[str, Any] = {}
    for key, _, text in (argument.removeprefix("--").partition("=") for argument in arguments):
        given |= json.loads(text) if key == RECIPE and text else {key: text}
    if path := given.get("ckpt_path") or given.get("init_from"):
        with suppress(BatlightError, OSError):
            return Checkpoint.read(str(path)).entry
    return None


def _first_to_fail(parser: LightningArgumentParser, arguments: Sequence[str], report: str) -> int:
    """The position of the argument that causes the error `report`."""
    if "required" in report:
        return len(arguments) - 1
    for count in range(len(arguments) - 1, 0, -1):  # a mistake is most often in the last flag
        try:
            parser.parse_args(list(arguments[:count]))
        except argparse.ArgumentError as error:
            if str(error) == report:
                continue
        return count
    return 0


def _shorten_help(parser: argparse.ArgumentParser) -> None:
    """Lightning's own help is ten screens long. Only for --help, as hidden flags are not saved."""
    parser.usage = "%(prog)s --config RECIPE [--KEY VALUE ...]"
    for group in parser._action_groups:
        for action in group._group_actions:
            group.title = _GROUP_TITLES.get(action.dest, group.title)
            if action.dest in _FLAG_HELP:
                action.help = _FLAG_HELP[action.dest]
            elif action.dest.startswith("trainer") or action.dest.endswith(".help"):
                action.help = argparse.SUPPRESS
