"""Chains for tokens that have an order, such as pixel values or pitches."""

import numpy as np

from ddiff.core.errors import require
from ddiff.rates.dense import DenseRate, check_size


def _distances(tokens: int) -> np.ndarray:
    check_size(tokens)
    return np.abs(np.subtract.outer(np.arange(tokens), np.arange(tokens)))


class Lattice(DenseRate):
    """Rate 1 between neighbours. A ring also joins the ends, and clipping sums of jumps does not suit it."""

    def __init__(self, tokens: int, ring: bool = False) -> None:
        distance = _distances(tokens)
        super().__init__((distance == 1) | (ring & (distance == tokens - 1)), ordinal=not ring)


class Gaussian(DenseRate):
    """Rates in proportion to exp(-(x - y)^2 / (2 bandwidth^2)), with a largest exit rate of 1.

    The default bandwidth is an eighth of the range, and at least 1.
    """

    def __init__(self, tokens: int, bandwidth: float | None = None) -> None:
        bandwidth = max(1.0, tokens / 8) if bandwidth is None else bandwidth
        require(bandwidth > 0, f"rate.bandwidth must be positive, not {bandwidth}.")
        distance = _distances(tokens)
        jumps = np.exp(np.where(distance > 0, (1 - distance**2) / (2 * bandwidth**2), -np.inf))
        super().__init__(jumps / jumps.sum(0).max(), ordinal=True)
