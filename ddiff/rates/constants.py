"""The constants of one position's chain: gaps, log-Sobolev constant, conductance, mixing in total variation.

The redraw family has closed forms, which hold at any vocabulary size. Other chains use their matrix.
"""

import math
from dataclasses import dataclass
from functools import singledispatch

import numpy as np
import scipy

from ddiff.rates.base import Rate
from ddiff.rates.redraw import Redraw

MAX_CUT_STATES = 16


@dataclass(frozen=True)
class Structure:
    """What needs no search. `rho_lower` is certified, so it may feed a bound."""

    largest_rate: float
    symmetric: bool
    reversible: bool
    rho_lower: float


@dataclass(frozen=True)
class Geometry:
    """What needs a search. `rho_estimate` is a numerical minimum, so it lies above rho and feeds no bound."""

    rho_estimate: float
    conductance: float
    conductance_exact: bool  # otherwise it is the best cut found, which lies above the true value
    normalized_gap: float


def _log_sobolev_floor(gap: float, least: float) -> float:
    """4 gap (1 - 2m) / log(1/m - 1), for a reversible chain whose rarest state has probability m."""
    return 2 * gap if least > 0.5 - 1e-7 else 4 * gap * (1 - 2 * least) / math.log(1 / least - 1)


def _flows(rate: Rate) -> tuple[np.ndarray, np.ndarray]:
    """pi, and the stationary flow from x to y at [y, x]."""
    pi = rate.stationary.cpu().numpy()
    return pi, rate.matrix().cpu().numpy() * pi * (1 - np.eye(len(pi)))


def _second_mode(flow: np.ndarray, weight: np.ndarray) -> tuple[float, np.ndarray]:
    """The second eigenpair of the symmetrised flow's Laplacian, relative to `weight`."""
    both = (flow + flow.T) / 2
    laplacian = (np.diag(both.sum(0)) - both) / np.sqrt(weight) / np.sqrt(weight)[:, None]
    values, vectors = scipy.linalg.eigh(laplacian, subset_by_index=(1, 1))
    return float(values[0]), vectors[:, 0] / np.sqrt(weight)


@singledispatch
def structure(rate: Rate) -> Structure:
    pi, flow = _flows(rate)
    jumps = flow / pi
    reversible = np.allclose(flow, flow.T, rtol=1e-8, atol=1e-300)
    # Without reversibility the floor holds for the symmetrised chain, and half of it carries over.
    floor = _log_sobolev_floor(_second_mode(flow, pi)[0], pi.min()) / (1 if reversible else 2)
    return Structure(float(jumps.max()), np.allclose(jumps, jumps.T, rtol=1e-8, atol=1e-300), reversible, floor)


@structure.register
def _(rate: Redraw) -> Structure:
    least, most = rate.stationary.min().item(), rate.stationary.max().item()
    floor = max(rate.speed, _log_sobolev_floor(rate.speed, least) if least > 0 else 0)
    return Structure(rate.speed * most, math.isclose(least, most), least > 0, floor)


def _estimate_rho(pi: np.ndarray, flow: np.ndarray) -> float:
    """Minimise E(f, log f) / Ent(f) over f = exp(g), from the slowest mode and from spikes."""
    gap, mode = _second_mode(flow, pi)
    leaving = flow.sum(0)

    def ratio(g: np.ndarray) -> tuple[float, np.ndarray]:
        g = g - math.log(pi @ np.exp(g))
        f, drop = np.exp(g), leaving * g - g @ flow
        entropy = pi @ (f * g - np.expm1(g))
        if entropy < 1e-7:  # a nearly constant f, whose limit is known
            return 2 * gap, np.zeros_like(g)
        value = f @ drop / entropy
        return value, (f * drop + leaving * f - flow @ f - value * pi * f * g) / entropy

    spikes = np.eye(len(pi))[np.union1d(np.argsort(pi)[:3], np.argsort(leaving / pi)[:3])]
    starts = [scale * g for g in [mode / np.abs(mode).max(), *spikes] for scale in (-3, -1, 1, 3, 8)]
    found = [
        scipy.optimize.minimize(ratio, g, jac=True, bounds=[(-25, 25)] * len(pi), options={"maxiter": 200})
        for g in starts
    ]
    return min(2 * gap, *(float(result.fun) for result in found))


def _best_cut(cut: np.ndarray, inside: np.ndarray, total: float) -> float:
    return float((cut / np.minimum(inside, total - inside)).min())


@singledispatch
def geometry(rate: Rate) -> Geometry:
    """For an irreducible chain. Flows and volumes are weighted by pi, which changes nothing if Q is symmetric."""
    pi, flow = _flows(rate)
    volume, size = flow.sum(0), len(pi)
    normalized_gap, mode = _second_mode(flow, volume)
    if size <= MAX_CUT_STATES:
        sets = (np.arange(1, 2 ** (size - 1))[:, None] >> np.arange(size)) & 1
    else:
        sets = 1 * (np.argsort(np.argsort(mode)) < np.arange(1, size)[:, None])
    conductance = _best_cut(((sets @ flow) * (1 - sets)).sum(1), sets @ volume, volume.sum())
    return Geometry(_estimate_rho(pi, flow), conductance, size <= MAX_CUT_STATES, normalized_gap)


@geometry.register
def _(rate: Redraw) -> Geometry:
    if rate.states <= MAX_CUT_STATES:
        return geometry.dispatch(Rate)(rate)
    pi = np.sort(rate.stationary.cpu().numpy())
    lumped = np.array([pi[0], 1 - pi[0]])  # the rarest token against the rest is again a redraw chain
    rho = _estimate_rho(lumped, rate.speed * lumped.prod() * (1 - np.eye(2)))
    mass, volume = pi.cumsum()[:-1], pi * (1 - pi)
    conductance = _best_cut(mass * (1 - mass), volume.cumsum()[:-1], volume.sum())
    # The normalised Laplacian is a diagonal less a matrix of rank one, so its eigenvalues interlace.
    diagonal = 1 / (1 - pi)
    low, high = diagonal[0] + 1e-14, diagonal[1] - 1e-14

    def secular(value: float) -> float:
        return (pi * diagonal / (diagonal - value)).sum() - 1

    gap = scipy.optimize.brentq(secular, low, high) if low < high and secular(low) < 0 < secular(high) else diagonal[0]
    return Geometry(rho, conductance, structure(rate).symmetric, float(gap))


@singledispatch
def variation_mixing_time(rate: Rate, accuracy: float) -> float:
    """When one position comes within `accuracy` of pi in total variation, from the worst start."""

    def excess(t: float) -> float:
        columns = rate.at(t).column(rate.stationary.argsort())
        return (columns - rate.stationary).abs().sum(1).max().item() / 2 - accuracy

    return scipy.optimize.brentq(excess, 0, 64 / rate.spectral_gap) if excess(0) > 0 else 0.0


@variation_mixing_time.register
def _(rate: Redraw, accuracy: float) -> float:
    return max(0.0, math.log((1 - rate.stationary.min().item()) / accuracy) / rate.speed)
