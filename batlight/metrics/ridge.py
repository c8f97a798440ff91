"""Ridge regression, the baseline of every learned model."""

import numpy as np

Examples = tuple[np.ndarray, np.ndarray]  # (rows, features) and (rows,)

PENALTIES = np.logspace(-3, 3, 13)


class Ridge:
    """Fits standardised features, with the penalty that has the least MAE on `val`."""

    def __init__(self, train: Examples, val: Examples) -> None:
        from sklearn.linear_model import ridge_regression  # late, as estimates do without it

        features, target = np.asarray(train[0], float), np.asarray(train[1], float)
        self.mean, self.std, self.offset = features.mean(0), features.std(0), target.mean()
        self.std[self.std < 1e-9] = 1.0
        targets = np.tile((target - self.offset)[:, None], len(PENALTIES))
        weights = ridge_regression(self._scaled(features), targets, PENALTIES, solver="svd")
        errors = np.abs(weights @ self._scaled(val[0]).T + self.offset - val[1]).mean(1)
        self.weights = weights[errors.argmin()]

    def _scaled(self, features: np.ndarray) -> np.ndarray:
        return (features - self.mean) / self.std

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return self._scaled(features) @ self.weights + self.offset
