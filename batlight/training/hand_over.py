"""Replace a template by another, if its datamodule finds that the data needs that one."""

from batlight.config.settings import RECIPE, Setting, are_tables, from_overrides
from batlight.training.console import print_field
from batlight.training.experiment import Experiment


def handed_over(experiment: Experiment) -> Experiment:
    """The experiment itself, if the user has chosen a model or a checkpoint.

    Flags that concern neither the data nor the model apply to the new template too.
    """
    config, settings = experiment.config, experiment.settings
    if not (offer := experiment.datamodule.hand_over()):
        return experiment
    sections = [key.partition(".")[0] for key, _ in settings]
    if "model" in sections or any(config[key] for key in ("ckpt_path", "init_from", "all_folds")):
        return experiment
    if _plugins(Experiment([Setting(RECIPE, offer.template)])) != _plugins(experiment):
        return experiment
    overrides = from_overrides({**offer.overrides, "run_dir": config["run_dir"]})
    if offer.recipe == offer.template:
        settings = [*settings, *overrides]
    else:
        kept = (
            setting
            for setting, section in zip(settings, sections, strict=True)
            if section not in (RECIPE, "data") or are_tables(setting.value)
        )
        settings = [Setting(RECIPE, offer.recipe), *overrides, *kept]
    successor = Experiment(settings, study=experiment.study)
    print_field("Recipe", f"{offer.recipe}, as {offer.reason}")
    return successor


def _plugins(experiment: Experiment) -> dict[str, type]:
    """Not their options, or a copy of the template would stop working when the template changes."""
    slots = experiment.model.network.slots
    return {"task": type(experiment.model)} | {name: type(slot) for name, slot in slots.items()}
