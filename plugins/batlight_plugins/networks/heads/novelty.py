"""How far a sample lies from the training data."""

import warnings

import torch
from torch import Tensor, nn

_EDGE = 0.998  # the share of the training samples whose novelty is under 1
_ROWS_PER_COMPONENT = 20  # fewer rows do not determine a component's covariance
_MAX_ROWS = 10_000  # bounds the time of the fit


class Novelty(nn.Module):
    """The Mahalanobis distance to the nearest component of a Gaussian mixture.

    Features must be scaled so that a difference of 1 is hardly worth noting.
    """

    centre: Tensor
    whitening: Tensor
    shift: Tensor

    def __init__(self, features: int, components: int) -> None:
        super().__init__()
        self.components = components
        self.register_buffer("centre", torch.zeros(features))
        self.register_buffer("whitening", torch.zeros(components * features, features))
        self.register_buffer("shift", torch.zeros(components * features))

    def fit(self, features: Tensor) -> None:
        """Without enough rows, nothing is novel."""
        from sklearn.mixture import GaussianMixture  # late, as estimates do without it

        if not (count := min(self.components, len(features) // _ROWS_PER_COMPONENT)):
            return
        self.centre.copy_(features.mean(0))
        rows = (features - self.centre)[:: 1 + len(features) // _MAX_ROWS].double().numpy()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a rough fit is enough
            mixture = GaussianMixture(count, reg_covar=1.0, max_iter=25, random_state=0).fit(rows)
        chosen = torch.arange(self.components) % count
        whitening = torch.tensor(mixture.precisions_cholesky_).mT[chosen]
        self.whitening.copy_(whitening.flatten(0, 1))
        self.shift.copy_(-(whitening @ torch.tensor(mixture.means_)[chosen, :, None]).flatten())
        edge = self(features).quantile(_EDGE).clamp(min=3)
        self.whitening /= edge
        self.shift /= edge

    def forward(self, features: Tensor) -> Tensor:
        distances = nn.functional.linear(features - self.centre, self.whitening, self.shift)
        return distances.unflatten(-1, (self.components, -1)).square().sum(-1).amin(-1).sqrt()
