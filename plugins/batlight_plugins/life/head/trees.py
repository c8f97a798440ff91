"""Extra trees (Geurts, Ernst and Wehenkel 2006), held in buffers so that they export."""

import numpy as np
import torch
from torch import Tensor, nn

_TREES, _LEAVES, _DEPTH = 64, 128, 16
_NODES = 2 * _LEAVES


class Trees(nn.Module):
    """The nodes of all trees lie one after the other."""

    links: Tensor  # of each node: its two children and its feature; a leaf is its own child
    numbers: Tensor  # its threshold; for a leaf, its value
    roots: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("links", torch.zeros(_TREES * _NODES, 3, dtype=torch.uint8))
        self.register_buffer("numbers", torch.zeros(_TREES * _NODES))
        self.register_buffer("roots", _NODES * torch.arange(_TREES), persistent=False)

    def fit(self, features: Tensor, values: Tensor) -> None:
        from sklearn.ensemble import ExtraTreesRegressor  # late, as estimates do without it

        forest = ExtraTreesRegressor(
            _TREES, max_depth=_DEPTH, max_leaf_nodes=_LEAVES, random_state=0
        )
        for root, estimator in zip(
            self.roots, forest.fit(features, values).estimators_, strict=True
        ):
            tree, nodes = estimator.tree_, slice(root, root + estimator.tree_.node_count)
            leaf, own = tree.children_left < 0, np.arange(tree.node_count)
            links = np.where(
                leaf, [own, own, 0 * own], [tree.children_left, tree.children_right, tree.feature]
            )
            self.links[nodes] = torch.from_numpy(links.T)
            self.numbers[nodes] = torch.from_numpy(
                np.where(leaf, tree.value[:, 0, 0], tree.threshold)
            )

    def forward(self, features: Tensor) -> Tensor:
        links, nodes = self.links.long(), self.roots.expand(len(features), -1)
        for _ in range(_DEPTH):
            left, right, feature = links[nodes].unbind(-1)
            nodes = self.roots + torch.where(
                features.gather(1, feature) <= self.numbers[nodes], left, right
            )
        return self.numbers[nodes].mean(1)
