"""The settings of a search, and its space: a list of choices or a range for each recipe key."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from optuna import Trial

from batlight.config.settings import Overrides, Setting, as_text
from batlight.errors import BatlightError, require_positive, suggest
from batlight.studies import jobs

COSTS = ("parameters", "step_s", "train_s")  # the objectives that are not scores
SUM = " + "  # joins the terms of an objective
_RANGE_KEYS = ("low", "high", "log", "step")


@dataclass(frozen=True, kw_only=True)
class Search:
    """Search the settings of a recipe with Optuna's TPE sampler.

    Args:
        recipe: A file or a packaged recipe.
        space: By recipe key: choices, `[16, 32]`; a range, `{low: 1.0e-4, high: 0.1, log: true}`;
            or choices that each have a space of their own, `{mamba: {...}, lstm: {...}}`.
        overrides: For all trials, and for the best recipe: values by key.
        objectives: `val_mae` or any other validation score, `parameters`, `step_s`, `train_s`; or
            a sum such as `val_mae + val_stress.cold_start.mae`. Several give a Pareto front.
        repeats: A list of overrides, such as other validation cells or seeds. A trial is fitted
            once with each, and its objectives are the means.
        trials: The total number of trials, of all workers. Raise it to continue a search.
        prune: With one objective, stop a trial whose `val_mae` is worse than the median so far.
        seed: The seed of Optuna's sampler.
        name: It names the study's folder and its group in W&B. By default, the file's name.
        storage: A PostgreSQL URL, for workers on many machines. By default a journal file.
        heartbeat_s: With `storage`, a trial runs again if its worker is silent three times as long.
    """

    recipe: str
    space: dict
    overrides: Overrides = field(default_factory=dict)
    objectives: list[str] = field(default_factory=lambda: ["val_mae"])
    repeats: list[dict] = field(default_factory=list)
    trials: int = 20
    prune: bool = True
    seed: int = 0
    name: str = "search"
    storage: str | None = field(default=None, repr=False)
    heartbeat_s: int = 30

    def __post_init__(self) -> None:
        require_positive(trials=self.trials, heartbeat_s=self.heartbeat_s)
        if not self.space or not self.objectives or self.seed < 0:
            raise BatlightError(
                "space and objectives must not be empty, and seed must be 0 or more."
            )
        for term in SUM.join(self.objectives).split(SUM):
            if term not in COSTS and not term.startswith("val_"):
                raise BatlightError(
                    f"objectives: {term!r} is unknown. A search may not use test data. Name a "
                    f"validation score such as val_mae, or one of {', '.join(COSTS)}."
                )
        Space(self.space)

    @property
    def directions(self) -> list[Literal["minimize", "maximize"]]:
        return ["maximize" if name.endswith("r2") else "minimize" for name in self.objectives]

    def settings(self, *changes: dict) -> list[Setting]:
        return jobs.settings_of(self.overrides, *changes, recipe=self.recipe)

    def definition(self) -> str:
        """A digest of what must stay the same if trials are to be compared."""
        return jobs.digest(self.settings(), self.space, self.objectives, self.repeats)

    def check(self) -> list[jobs.DataVersion]:
        """Refuse missing data or a misspelt key now. Values that do not fit fail their trials.

        Returns the data of each repeat, and then of each choice in the space.
        """
        jobs.build(self.settings(*self.repeats[:1]), self.name)
        known: dict[str, jobs.DataVersion] = {}
        found = [jobs.data_version(self.settings(repeat), known) for repeat in self.repeats or [{}]]
        for probe in Space(self.space).probes():
            try:
                jobs.build(self.settings(probe), self.name)
                found.append(jobs.data_version(self.settings(probe, *self.repeats[:1]), known))
            except BatlightError as error:
                if str(error).startswith(("Unknown key", "No plugin", "Bad value for")):
                    raise BatlightError(f"space: {error}") from error
        return found


@dataclass(frozen=True)
class _Range:
    low: Any  # whole numbers are drawn if both ends are
    high: Any
    log: Any = False
    step: Any = None

    def draw(self, trial: Trial, name: str) -> float:
        if all(isinstance(value, int) for value in (self.low, self.high, self.step or 1)):
            return trial.suggest_int(name, self.low, self.high, step=self.step or 1, log=self.log)
        return trial.suggest_float(name, self.low, self.high, step=self.step, log=self.log)


class Space:
    """`key: [a, b]`, `key: {low, high, log, step}`, or `key: {a: SPACE, b: SPACE}`.

    In the last form, each choice brings further keys of its own, such as a plugin's options.
    """

    def __init__(self, given: Mapping[str, Any], scope: str = "") -> None:
        self._scope = scope  # keeps apart the parameters of different choices
        self._by_key = {str(key): self._read(str(key), entry) for key, entry in given.items()}
        jobs.settings_of(dict.fromkeys(self._by_key, ""))

    def _read(self, key: str, given: Any) -> "_Range | dict[str, Space]":
        if "test_" in key or key in ("data.fold", "data.val_cells", "seed_everything"):
            raise BatlightError(
                f"space: a search over {key} would choose luck, or the data that judges it. "
                "Put its values under `repeats`, which averages over them."
            )
        if isinstance(given, dict) and given.keys() & set(_RANGE_KEYS):
            return _read_range(key, given)
        if isinstance(given, list):
            given = dict.fromkeys(map(as_text, given))
        entries = given.values() if isinstance(given, dict) else ()
        if not entries or not all(isinstance(entry, dict | None) for entry in entries):
            raise BatlightError(
                f"space: {key} needs choices like [16, 32], or a range like {{low: 1, high: 4}}."
            )
        texts = {as_text(choice): entry or {} for choice, entry in given.items()}
        return {text: Space(entry, f"{self._scope}{key}={text}/") for text, entry in texts.items()}

    def draw(self, trial: Trial) -> dict[str, Any]:
        """Overrides, in the order in which they must be applied."""
        drawn: dict[str, Any] = {}
        for key, choices in self._by_key.items():
            if isinstance(choices, _Range):
                drawn[key] = choices.draw(trial, self._scope + key)
            else:
                drawn[key] = choice = trial.suggest_categorical(self._scope + key, list(choices))
                drawn |= choices[choice].draw(trial)
        return drawn

    def probes(self) -> Iterator[dict[str, Any]]:
        """Overrides that together try every choice and both ends of every range."""
        before: dict[str, Any] = {}
        for key, choices in self._by_key.items():
            if isinstance(choices, _Range):
                values = [{key: choices.low}, {key: choices.high}]
            else:
                values = []
                for choice, space in choices.items():
                    values += [{key: choice} | probe for probe in list(space.probes()) or [{}]]
            yield from (before | value for value in values)
            before |= values[0]


def _read_range(key: str, given: dict[str, Any]) -> _Range:
    for name in given.keys() - set(_RANGE_KEYS):
        raise BatlightError(
            f"space: {key} has the unknown key {name}. {suggest(str(name), _RANGE_KEYS)}"
        )
    try:  # YAML reads 1e-3 as text
        bounds = _Range(**{k: float(v) if isinstance(v, str) else v for k, v in given.items()})
        valid = bounds.low < bounds.high and (bounds.step is None or bounds.step > 0)
    except (TypeError, ValueError):
        valid = False
    if not valid or (bounds.log and (bounds.low <= 0 or bounds.step)):
        raise BatlightError(
            f"space: {key} needs numbers with low below high. With log, low must be positive and "
            "there is no step."
        )
    return bounds
