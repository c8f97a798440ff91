"""A rough SOC at each node, by a search that cannot get stuck on a flat curve."""

import numpy as np

GRID = np.arange(-2.0, 103.0)  # the SOCs that are tried

_JUMP_COST = 3.0  # of a charge or a drain that the log does not show
_CAPACITY_SHARE = 0.2  # by which the count may be wrong


def best_path(
    costs: np.ndarray, counted: np.ndarray, variance: np.ndarray, may_jump: np.ndarray
) -> np.ndarray:
    """Viterbi's algorithm. `costs` is (nodes, GRID), and the others describe the steps between."""
    moves, total = GRID[:, None] - GRID, costs[0]
    origins = np.empty((len(counted), len(GRID)), np.uint8)
    spreads = variance + 1 + np.square(_CAPACITY_SHARE * counted)
    for node, (count, spread, jumps) in enumerate(zip(counted, spreads, may_jump, strict=True)):
        moved = np.square(moves - count) / (2 * spread)
        ways = total + (np.minimum(moved, _JUMP_COST) if jumps else moved)
        origins[node], total = ways.argmin(1), ways.min(1) + costs[node + 1]
    path = [int(total.argmin())]
    for origin in origins[::-1]:
        path.append(origin[path[-1]])
    return GRID[path[::-1]]
