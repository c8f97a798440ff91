"""The baselines for SOH from a piece of a charge."""

import numpy as np
import torch
from sklearn.ensemble import HistGradientBoostingRegressor

from batlight.metrics import Ridge
from batlight_plugins.soh.charge.datamodule import ChargeDataModule
from batlight_plugins.soh.charge.embedding import has_parts, piece_features, rest_features
from batlight_plugins.soh.charge.sampler.pieces import AT_CELSIUS, AT_CHARGED, AT_VOLT, inputs_of

_PIECES_PER_CHARGE = 24  # that are drawn for each training charge
_MAX_PIECES = 150_000  # bounds the time of the fit
_MIN_RIDGE_ROWS = 200  # with fewer similar pieces, ridge is fitted to all


class Baselines:
    """They learn from the same random pieces as the network, and are tuned on validation."""

    def __init__(self, data: ChargeDataModule) -> None:
        rng, val = np.random.default_rng(0), data.samples("val")
        count = min(_PIECES_PER_CHARGE * len(data.samples("train")), _MAX_PIECES)
        self._inputs, self._labels = data.random_pieces().draw(count, rng)
        val_inputs = inputs_of([labelled.sample.data for labelled in val], data.spec.length)
        self._val = _features(val_inputs), np.array([labelled.label for labelled in val])
        self._mean = float(np.mean([labelled.label for labelled in data.samples("train")]))
        inputs, labels = self._inputs.copy(), self._labels.copy()
        data.augmentation.apply(inputs, labels, rng)
        self._trees = HistGradientBoostingRegressor(
            max_iter=600,
            max_leaf_nodes=127,
            max_features=0.3,
            early_stopping=True,
            n_iter_no_change=30,
            random_state=0,
        )
        self._trees.fit(_features(inputs), labels, X_val=self._val[0], y_val=self._val[1])

    def __call__(self, inputs: np.ndarray) -> dict[str, np.ndarray]:
        """Estimate the pieces of one case. Ridge is fitted to the most similar training pieces."""
        features, kinds = _features(inputs), _kinds(self._inputs)
        alike = np.abs(kinds - np.median(_kinds(inputs), 0)).max(1) < 0.2
        alike = alike if alike.sum() >= _MIN_RIDGE_ROWS else np.full(len(kinds), True)
        ridge = Ridge((_features(self._inputs[alike]), self._labels[alike]), self._val)
        mean = np.full(len(inputs), self._mean)
        return {
            "mean": mean,
            "ridge": ridge(features),
            "boosted_trees": self._trees.predict(features),
        }


def _kinds(inputs: np.ndarray) -> np.ndarray:
    """The logarithm of a piece's length, and whether it has a rest."""
    return np.c_[np.log1p(inputs[:, -1, AT_CHARGED]), has_parts(torch.from_numpy(inputs))[1]]


def _features(inputs: np.ndarray) -> np.ndarray:
    """The network's features, with the voltages of the two ends as plain numbers."""
    tensor = torch.from_numpy(inputs)
    groups = [*piece_features(tensor), *rest_features(tensor), tensor[:, [0, -1], AT_VOLT]]
    groups.append(tensor[:, :1, AT_CELSIUS])
    return torch.cat([group.flatten(1) for group in groups], 1).numpy()
