"""The baselines for a forecast of life. They learn from the finished cells."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold

from batlight.data import LabelledSample, Split
from batlight_plugins.life.datamodule import LifeDataModule
from batlight_plugins.life.head.features import capacity_features, curve_features
from batlight_plugins.life.history import History
from batlight_plugins.life.sampler import AT_SOH, curve_change

_RECENT_SHARE = 0.25  # of the history, to which the straight line is fitted
_MAX_LIVES = 3.0  # a line that hardly falls ends at this multiple of the longest training life
_LEAF_SIZES = (1, 3, 8)  # that are tried for the extra trees
_VARIANCE_POINTS = 200  # voltages at which the variance model compares two curves


def baseline_estimates(data: LifeDataModule, split: Split) -> pd.DataFrame:
    """Remaining cycles, with a column for each method, in the order of `data.rows(split)`."""
    train = [s for s in data.samples("train") if data.lives[s.cell].end_cycle is not None]
    lives = np.array(list({s.cell: data.lives[s.cell].end_cycle for s in train}.values()))
    scored = data.samples(split)
    histories = [labelled.sample.data.history for labelled in scored]
    estimates = {
        "median_life": [_median_remaining(lives, history.last_cycle) for history in histories],
        "straight_line": [
            min(_to_threshold(history, data.end_of_life_percent), _MAX_LIVES * lives.max())
            for history in histories
        ],
        "extra_trees": _extra_trees(data, train, scored),
    }
    if data.at_cycle and all(_log_variance(s) > -np.inf for s in (*train, *scored)):
        estimates["variance_model"] = _variance_model(train, scored)
    return pd.DataFrame(estimates)


def _median_remaining(lives: np.ndarray, cycle: float) -> float:
    """The median remaining cycles of the training cells that got this far."""
    longer = lives[lives > cycle]
    return float(np.median(longer) - cycle) if len(longer) else 0.0


def _to_threshold(history: History, percent: float) -> float:
    slope = history.slope(_RECENT_SHARE)
    return max(history.trend[-1] - percent, 0) / -slope if slope < 0 else np.inf


def _extra_trees(
    data: LifeDataModule, train: Sequence[LabelledSample], scored: Sequence[LabelledSample]
) -> np.ndarray:
    """Fit trees to the head's features and the curve. Cross-validation chooses the leaf size."""

    def features(samples: Sequence[LabelledSample]) -> np.ndarray:
        inputs = data.spec.sampler.batch([labelled.sample for labelled in samples]).inputs
        own = capacity_features(inputs, data.end_of_life_percent), curve_features(inputs)
        return torch.cat([*own, inputs[:, 3::4, AT_SOH]], 1).numpy()

    rows, cells = features(train), [labelled.cell for labelled in train]
    labels = np.log([max(labelled.label, 0.5) for labelled in train])
    search = GridSearchCV(
        ExtraTreesRegressor(n_estimators=30, random_state=0),
        {"min_samples_leaf": _LEAF_SIZES},
        scoring="neg_mean_absolute_error",
        cv=GroupKFold(min(3, len(set(cells)))),
        refit=False,
    ).fit(rows, labels, groups=cells)
    trees = ExtraTreesRegressor(n_estimators=200, random_state=0, **search.best_params_)
    return np.exp(trees.fit(rows, labels).predict(features(scored)))


def _log_variance(labelled: LabelledSample) -> float:
    variance = curve_change(labelled.sample.data.history, _VARIANCE_POINTS, averaged=1).var()
    return float(np.log(variance)) if variance else -np.inf


def _variance_model(
    train: Sequence[LabelledSample], scored: Sequence[LabelledSample]
) -> np.ndarray:
    """Fit the log life to the log variance of the curve's change (Severson et al. 2019)."""
    ages, later = (np.array([s.sample.data.history.last_cycle for s in v]) for v in (train, scored))
    rows, others = ([[_log_variance(labelled)] for labelled in part] for part in (train, scored))
    line = LinearRegression().fit(rows, np.log(ages + [labelled.label for labelled in train]))
    return np.exp(line.predict(others)) - later
