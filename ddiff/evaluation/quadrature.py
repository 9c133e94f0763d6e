"""Integration over time, on panels of equal width in log t.

Mixtures of e^(-lambda t) are as smooth in log t for one lambda as for another, so one rule serves any chain.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ddiff.rates import Span

WIDTH, NODES = 0.7, 6
POINTS, WEIGHTS = np.polynomial.legendre.leggauss(NODES)
TO_LEGENDRE = np.linalg.inv(np.polynomial.legendre.legvander(POINTS, NODES - 1))
INTEGRALS = np.polynomial.legendre.legint(TO_LEGENDRE, lbnd=-1)


@dataclass(frozen=True)
class Panel:
    """log t runs from `top` down to `top - width`, as z runs from -1 to 1."""

    top: float
    width: float

    @property
    def times(self) -> list[float]:
        return np.exp(self.top - self.width * (POINTS + 1) / 2).tolist()

    @property
    def slopes(self) -> np.ndarray:
        """|dt/dz| at the nodes."""
        return np.array(self.times) * self.width / 2

    def weights_above(self, t: float | list[float]) -> np.ndarray:
        """Weights of the nodes, along the last axis, for the integral over the part of the panel above each t."""
        z = np.clip(2 * (self.top - np.log(np.maximum(t, 1e-300))) / self.width - 1, -1, 1)
        return np.polynomial.legendre.legval(z, INTEGRALS).T * self.slopes


def interpolation(z: np.ndarray) -> np.ndarray:
    """[len(z), NODES]: how the values at a panel's nodes combine into the value at each z."""
    return np.polynomial.legendre.legvander(z, NODES - 1) @ TO_LEGENDRE


def panels(span: Span) -> Iterator[Panel]:
    """From T down to delta."""
    top, bottom = math.log(span.T), math.log(span.start)
    for high, low in pairwise(np.linspace(top, bottom, math.ceil((top - bottom) / WIDTH) + 1)):
        yield Panel(float(high), float(high - low))
