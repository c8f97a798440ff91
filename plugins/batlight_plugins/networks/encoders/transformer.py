"""A causal Transformer."""

from torch import Tensor, nn

from batlight.errors import require_positive
from batlight.nn import Encoder, Layout, PreNormResidual
from batlight_plugins.networks.encoders.attention import LocalAttention, feed_forward


class TransformerEncoder(Encoder):
    """Pre-norm blocks of attention and a feed-forward layer, and a final norm. It does not stream.

    Args:
        n_layers: The number of blocks.
        n_heads: Attention heads; they must divide the width.
        context: How many steps each attention layer sees.
        expand: The inner width of the feed-forward layers, in multiples of the model's.
    """

    capabilities = frozenset({"causal", "export"})

    def __init__(
        self,
        inputs: Layout,
        n_layers: int = 4,
        n_heads: int = 4,
        context: int = 128,
        expand: int = 4,
    ) -> None:
        super().__init__(inputs)
        require_positive(n_layers=n_layers)
        width, self.blocks = inputs.width, nn.Sequential()
        for _ in range(n_layers):
            self.blocks.append(PreNormResidual(width, LocalAttention(width, n_heads, context)))
            self.blocks.append(PreNormResidual(width, feed_forward(width, expand)))
        self.norm = nn.LayerNorm(width)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.norm(self.blocks(tokens))
