"""Any irreducible generator, held as a matrix."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy
import torch
from torch import Generator, Tensor

from ddiff.core.draws import categorical, uniform
from ddiff.core.errors import DdiffError, require
from ddiff.rates.base import Envelope, Rate, Time, Transition, bregman

MAX_STATES = 1024
TERMS = 24
FLOOR = 1e-280  # entries of P_t are kept above this, so that their ratios stay finite
SCALE = 1e142  # squared at this scale, no product is subnormal; those run ten times slower on a CPU
MIXED = 80.0  # after this many relaxation times, P_t no longer changes in float64


def check_size(tokens: int) -> None:
    require(2 <= tokens <= MAX_STATES, f"A dense rate matrix needs 2 to {MAX_STATES:,} tokens, not {tokens:,}.")


def _jump_rates(matrix: Any) -> np.ndarray:
    """The off-diagonal part of a valid generator. The diagonal may be given, or left at zero."""
    Q = np.array(matrix.detach().cpu().numpy() if isinstance(matrix, Tensor) else matrix, dtype=np.float64)
    require(Q.ndim == 2 and Q.shape[0] == Q.shape[1], f"A rate matrix must be square, not of shape {Q.shape}.")
    check_size(len(Q))
    jumps = np.where(np.eye(len(Q)), 0, Q)
    for y, x in np.argwhere(~np.isfinite(Q) | (jumps < 0))[:1]:
        raise DdiffError(f"Entry [{y}, {x}] of the rate matrix is {Q[y, x]:g}: a rate is finite and never negative.")
    if Q.diagonal().any():
        for x in np.flatnonzero(~sums_to_zero(Q))[:1]:
            raise DdiffError(
                f"Column {x} of the rate matrix sums to {Q[:, x].sum():g}, not 0. "
                "Entry [y, x] is the rate from x to y; a diagonal of zeros is filled in."
            )
    count, label = scipy.sparse.csgraph.connected_components(jumps > 0, connection="strong")
    if count > 1:
        closed = next(c for c in range(count) if not jumps[label != c][:, label == c].any())
        inside, outside = (np.flatnonzero(side)[:8].tolist() for side in (label == closed, label != closed))
        raise DdiffError(f"The chain is reducible: from states {inside} it never reaches states {outside}.")
    return jumps


def sums_to_zero(Q: np.ndarray) -> np.ndarray:
    """For each column, whether it sums to zero within the rounding of a typed table."""
    return np.abs(Q.sum(0)) <= 1e-3 * np.abs(Q).sum(0)


def _stationary(jumps: np.ndarray) -> np.ndarray:
    """By state reduction (Grassmann, Taksar and Heyman), which never subtracts: rare states keep their digits."""
    A = jumps.T.copy()
    for k in range(len(A) - 1, 0, -1):
        A[:k, k] /= A[k, :k].sum()
        A[:k, :k] += np.outer(A[:k, k], A[k, :k])
    pi = np.ones(len(A))
    for k in range(1, len(A)):
        pi[k] = pi[:k] @ A[:k, k]
    return pi / pi.sum()


class DenseRate(Rate):
    """The chain with generator `matrix`, where matrix[y, x] is the rate from x to y.

    With D the largest exit rate, M = I + Q / D has no negative entry and P_t = sum_k Poisson(k; Dt) M^k.
    The series is summed for a short time and then squared. Nothing is ever subtracted, so the far entries
    of P_t keep their relative accuracy, which an eigendecomposition would lose.
    """

    def __init__(self, matrix: Any, ordinal: bool = False) -> None:
        jumps = _jump_rates(matrix)
        Q = jumps - np.diag(jumps.sum(0))
        self.tokens, self.ordinal = len(Q), ordinal
        self.Q, self.jumps = torch.from_numpy(Q), torch.from_numpy(jumps)
        self.stationary = torch.from_numpy(_stationary(jumps))
        self.fastest = float(jumps.sum(0).max())
        self._gap = float(np.sort(-np.linalg.eigvals(Q).real)[1])
        require(
            self._gap > 1e-12 * self.fastest, "The chain is all but reducible: its spectral gap is lost in rounding."
        )
        powers = [np.eye(len(Q))]
        for _ in range(TERMS):
            powers.append(powers[-1] @ (powers[0] + Q / self.fastest))
        self.powers = torch.from_numpy(np.stack(powers))
        self.t_mixed = (MIXED - math.log(self.stationary.min())) / self._gap
        self.squarings = math.ceil(math.log2(max(self.fastest * self.t_mixed / 2, len(Q) / 4)))

    @property
    def spectral_gap(self) -> float:
        return self._gap

    @property
    def exit_rates(self) -> Tensor:
        return -self.Q.diagonal()

    @property
    def transition_size(self) -> int:
        return self.states**2

    def matrix(self) -> Tensor:
        return self.Q

    def inflow(self, x: Tensor) -> Tensor:
        return self.jumps[x]

    def exponential(self, t: Tensor, squarings: int) -> Tensor:
        mean = (self.fastest / 2**squarings * t.clamp(max=self.t_mixed))[..., None]
        k = torch.arange(TERMS + 1, dtype=torch.float64, device=t.device)
        P = torch.tensordot((torch.xlogy(k, mean) - mean - torch.lgamma(k + 1)).exp(), self.powers, 1) * SCALE
        for _ in range(squarings):
            P.clamp_(min=1e-10 / SCALE)
            P = (P @ P).div_(SCALE)
        return P.div_(P.sum(-2, keepdim=True)).clamp_(min=FLOOR)

    def at(self, t: Time) -> "DenseTransition":
        squarings = self.squarings  # enough for any time: reading a tensor's would wait for the device
        if not isinstance(t, Tensor):
            squarings = min(squarings, math.ceil(math.log2(max(self.fastest * t / 2, self.states / 4, 1))))
        return DenseTransition(self, self.as_time(t), squarings)

    def envelope(self, T: float, delta: float) -> Envelope:
        return BlockEnvelope(self, T, delta)

    def prior_divergence(self, T: float) -> Tensor:
        return bregman(self.at(T).P, self.stationary[:, None]).sum(0)


class DenseTransition(Transition):
    rate: DenseRate

    def __init__(self, rate: DenseRate, t: Tensor, squarings: int) -> None:
        super().__init__(rate, t)
        self.P = rate.exponential(t, squarings)
        self.which = torch.arange(t.numel(), device=t.device).view(t.shape) if t.ndim else 0

    def _rows(self, table: Tensor, x: Tensor) -> Tensor:
        """table[x] at each row's own time, for a table [*t.shape, states, ...]."""
        return table.reshape(-1, *table.shape[self.t.ndim :])[self.which, x]

    def apply(self, w: Tensor) -> Tensor:
        return torch.einsum("...yx,...x->...y", self.P, w.double())

    def invert(self, s: Tensor) -> Tensor:
        inverse = torch.linalg.matrix_exp(-self.t[..., None, None] * self.rate.Q)
        return torch.einsum("...yx,...x->...y", inverse, s.double())

    def entry(self, y: Tensor, x: Tensor) -> Tensor:
        return self.P.reshape(-1, *self.P.shape[-2:])[self.which, y, x]

    def arrivals(self, x: Tensor) -> Tensor:
        return self._rows(self.P, x)

    def column(self, x0: Tensor) -> Tensor:
        return self._rows(self.P.mT, x0)

    def draw(self, x0: Tensor, u: Tensor) -> Tensor:
        return categorical(self.column(x0), u)

    @cached_property
    def bounds(self) -> Tensor:
        return (self.rate.jumps @ self.P / self.P).amax(-1)

    def rate_bound(self, x: Tensor) -> Tensor:
        return self._rows(self.bounds, x)

    def least_ratio(self, earlier: "DenseTransition", x: Tensor) -> Tensor:
        return self._rows((earlier.P / self.P).amin(-1), x)


class BlockEnvelope:
    """A bound on R_t(x) that is constant on each of a row of short blocks of time.

    F(t) = e^(Dt) P_t[x, a] is a power series with no negative coefficient, so t F'(t) / F(t) increases.
    The reverse rate given a is F' / F - c, with c = D + Q[x, x]. So throughout a block [lo, hi],
    R_t(x) <= (hi / lo) (R_hi(x) + c) - c.
    """

    GROWTH = 1.1

    def __init__(self, chain: DenseRate, T: float, delta: float) -> None:
        edges = np.geomspace(delta, T, math.ceil(math.log(T / delta, self.GROWTH)) + 1)
        self.edges = torch.from_numpy(edges).to(chain.device)
        slack = chain.fastest - chain.exit_rates
        at_top = torch.stack([chain.at(float(hi)).bounds for hi in edges[1:]], 1)
        self.table = self.edges[1:] / self.edges[:-1] * (at_top + slack[:, None]) - slack[:, None]
        self.integral = torch.nn.functional.pad((self.table * self.edges.diff()).cumsum(1), (1, 0))

    def _block(self, t: Tensor) -> Tensor:
        return (torch.searchsorted(self.edges, t.contiguous()) - 1).clamp(0, len(self.edges) - 2)

    def rate(self, x: Tensor, t: Tensor) -> Tensor:
        return self.table[x, self._block(t)]

    def next_event(self, x: Tensor, t: Tensor, generator: Generator) -> Tensor:
        block = self._block(t)
        level = self.integral[x, block] + self.table[x, block] * (t - self.edges[block])
        level = level + uniform(x.shape, generator).log()
        block = (torch.searchsorted(self.integral[x], level[..., None])[..., 0] - 1).clamp(0, len(self.edges) - 2)
        return self.edges[block] + (level - self.integral[x, block]) / self.table[x, block]
