"""No embedding."""

from torch import Tensor

from batlight.data import Batch
from batlight.nn import Embedding


class IdentityEmbedding(Embedding):
    """The scaled inputs are the tokens."""

    capabilities = frozenset({"causal", "streaming", "export"})

    def forward(self, scaled: Tensor, batch: Batch) -> Tensor:
        return scaled
