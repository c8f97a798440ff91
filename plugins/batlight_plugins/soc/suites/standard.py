"""What an estimator of SOC must reach in the service suite to be good enough."""

from collections.abc import Iterator, Mapping
from typing import Any

from batlight.training import Standard

REMEDY = (
    "For a better model, check the labels and the rated capacity, and add logs with other loads "
    "and temperatures, with rests and charges."
)

_MAX_SILENTLY_WRONG_PERCENT = 5.0  # of the time
_MAX_UNTRUSTED_PERCENT = 10.0  # of the time
_POSSIBLE_SOH_PERCENT = (30.0, 130.0)
_SOH = "last_soh_percent"


class ServiceStandard(Standard):
    def flaws(self, cases: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
        yield from super().flaws(cases)
        if found := self.beyond(cases, "silently_wrong_percent", high=_MAX_SILENTLY_WRONG_PERCENT):
            yield f"it is too often wrong without a warning in {found}"
        if found := self.beyond(cases, "untrusted_percent", high=_MAX_UNTRUSTED_PERCENT):
            yield f"it is too often not trusted in {found}"
        worst_logs = {
            case: max(scores["per_cell"].values(), key=_soh_extremeness)
            for case, scores in cases.items()
            if _SOH in scores
        }
        if found := self.beyond(worst_logs, _SOH, *_POSSIBLE_SOH_PERCENT):
            yield f"a log ends at an impossible SOH in {found}"


def _soh_extremeness(scores: Mapping[str, float]) -> float:
    middle = sum(_POSSIBLE_SOH_PERCENT) / 2
    return abs(scores.get(_SOH, middle) - middle)
