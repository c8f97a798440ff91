"""One verdict on a fit: which method to use, if any."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from statistics import mean
from typing import Any, NamedTuple

from batlight.runs.scores import MODEL

Cases = Mapping[str, Mapping[str, Any]]  # one method's scores, by case
Suite = Mapping[str, Cases]  # scores by case and method

_MARGIN = 0.05  # by which a baseline's MAE must be lower, to count as better
_MIN_COVERAGE = 0.75  # of the intervals' level
_NOT_SHOWN = " (the tables show only a baseline's MAE; metrics.json has its other scores)"


class Verdict(NamedTuple):
    method: str | None  # the one to use; None if none is good enough
    text: str
    cases: Suite  # of the validation data, on which it rests
    warns: bool  # unless it is for the model, and the test agrees


@dataclass(frozen=True, kw_only=True)
class Standard:
    """What a method must reach in every case. Override `flaws` to ask for more."""

    max_mae: float
    level: float | None  # of the model's intervals
    remedy: str  # a sentence on how to get a better model
    flags: Mapping[str, str] = field(default_factory=dict)  # that fit each baseline as the model

    def flaws(self, cases: Cases) -> Iterator[str]:
        """Clauses on where a method misses the standard."""
        if found := self.beyond(cases, "mae", high=self.max_mae):
            yield f"its MAE is over {self.max_mae:g} in {found}"
        percent = 100 * (self.level or 0)
        if found := self.beyond(cases, "coverage_percent", low=_MIN_COVERAGE * percent):
            yield f"its {percent:g} % intervals hold too few references in {found}"

    @staticmethod
    def beyond(cases: Cases, key: str, low: float = 0, high: float = float("inf")) -> str:
        """The cases whose score lies outside these limits, as in "cold (7.2), hot (5.1)"."""
        values = {case: scores[key] for case, scores in cases.items() if key in scores}
        form = "{} ({:.0f} %)" if key.endswith("_percent") else "{} ({:.2f})"
        return ", ".join(form.format(k, v) for k, v in values.items() if not low <= v <= high)

    def verdict(self, validation: Suite, test: Suite) -> Verdict | None:
        """The validation cases decide. The test cases can only add a warning."""
        methods = _by_method(validation)
        if not methods:
            return None
        best = self._best(methods)
        flaws, own_flaws = (self._in_words(name, methods[name]) for name in (best, MODEL))
        errors = {name: f"{_mean_mae(cases):.2f}" for name, cases in methods.items()}
        if flaws:
            text = f"No method is good enough. On validation, {_name(best)} comes closest, but "
            text += f"{flaws}. {self.remedy}"
        elif best == MODEL:
            text = "Use the model. It is good enough in every validation case, with a mean MAE of "
            text += f"{errors[MODEL]}.{''.join(self._better_baselines(methods))}"
        else:
            use = f"Use {_name(best)} ({self.flags[best]})" if best in self.flags else ""
            text = f"{use}, not the model." if use else "Do not use the model."
            text += f" On validation, {best} is good enough in every case, with a mean MAE of "
            text += f"{errors[best]}. The model has {errors[MODEL]}"
            text += f"{own_flaws and ', and '}{own_flaws}. {self.remedy}"
        doubts = "" if flaws else self._in_words(best, _by_method(test).get(best, {}))
        if doubts:
            text = (
                f"On the test data, {_name(best)} is not good enough: {doubts}. Check it on data "
                f"like that before you rely on it. Validation alone would say: {text}"
            )
        warns = bool(flaws or doubts or best != MODEL)
        return Verdict(None if flaws else best, text, validation, warns)

    def _in_words(self, method: str, cases: Cases) -> str:
        """Its flaws. Of a baseline, the tables show only the MAE."""
        flaws = list(self.flaws(cases))
        shown = list(self.flaws({case: {"mae": scores["mae"]} for case, scores in cases.items()}))
        return " and ".join(flaws) + _NOT_SHOWN * (method != MODEL and flaws != shown)

    def _best(self, methods: Mapping[str, Cases]) -> str:
        """A baseline cannot win by lacking a score, such as that of the intervals."""
        shared = set.intersection(*(set(s) for cases in methods.values() for s in cases.values()))

        def rank(name: str) -> tuple[bool, float]:
            cases = {case: {k: s[k] for k in shared} for case, s in methods[name].items()}
            return any(self.flaws(cases)), _mean_mae(cases) - _MARGIN * (name == MODEL)

        return min(methods, key=rank)

    def _better_baselines(self, methods: Mapping[str, Cases]) -> Iterator[str]:
        """Where each baseline beats the model, and why it is not chosen."""
        for name, cases in methods.items():
            if wins := [c for c in cases if cases[c]["mae"] < methods[MODEL][c]["mae"] - _MARGIN]:
                why = self._in_words(name, cases) or f"its mean MAE is {_mean_mae(cases):.2f}"
                yield (
                    f" The baseline {name} is better in {len(wins)} of {len(cases)} cases "
                    f"({', '.join(wins)}), but {why}."
                )


def _by_method(suite: Suite) -> dict[str, Cases]:
    """A case that had no data is left out."""
    scored = {case: row for case, row in suite.items() if "mae" in row.get(MODEL, {})}
    names = next(iter(scored.values()), {})
    return {name: {case: row[name] for case, row in scored.items()} for name in names}


def _mean_mae(cases: Cases) -> float:
    return mean(scores["mae"] for scores in cases.values())


def _name(method: str) -> str:
    return "the model" if method == MODEL else f"the baseline {method}"
