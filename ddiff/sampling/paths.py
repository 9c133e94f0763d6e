"""Jump paths, by thinning a Poisson random measure, and their likelihood ratio (section 3 of the paper).

An intensity maps sequences [batch, d] and times [batch] to the rate of each jump, [batch, d, states].
Time runs along the given `times`: upward for a forward process, downward for a reverse one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ddiff.core.draws import categorical, stream, uniform
from ddiff.core.errors import require
from ddiff.rates import Rate
from ddiff.scores import Score

Intensity = Callable[[Tensor, Tensor], Tensor]
Bound = float | Callable[[float, float], float]


def forward_intensity(rate: Rate) -> Intensity:
    """lambda[i, y] = Q[y, x_i]."""
    outflow = rate.matrix().T
    return lambda x, t: outflow[x].scatter(-1, x[..., None], 0.0)


def reverse_intensity(score: Score) -> Intensity:
    """mu[i, y] = s_t(x)[i, y] Q[x_i, y]."""

    def intensity(x: Tensor, t: Tensor) -> Tensor:
        with score.frozen():
            logits = score.logits(score.features(x, t)).double()
            return score.local(logits, x, score.rate.at(t[:, None])).rates.dense()

    return intensity


def reverse_bound(rate: Rate, length: int) -> Bound:
    """A bound on the total reverse intensity of any score, for each block of time."""

    def bound(start: float, end: float) -> float:
        low, high = sorted((start, end))
        t = torch.from_numpy(np.geomspace(low, high, 2 + int(50 * np.log(high / low)))).to(rate.device)
        states = torch.arange(rate.states, device=rate.device)[:, None]
        return length * rate.envelope(high, low).rate(states, t).max().item()

    return bound


@dataclass
class Paths:
    """Path b starts at start[b], and its jump j < counts[b] sets positions[b, j] to destinations[b, j] at
    times[b, j]. Entries past a path's last jump hold the final time. `blocks` are the simulation's times."""

    start: Tensor
    times: Tensor
    positions: Tensor
    destinations: Tensor
    counts: Tensor
    blocks: Sequence[float]

    def after(self, jumps: Tensor) -> Tensor:
        """Each path's sequence after that many of its jumps."""
        order = torch.arange(1, self.times.shape[1] + 1, device=jumps.device)
        made = order * (order <= jumps.minimum(self.counts)[:, None])
        last = torch.zeros_like(self.start).scatter_reduce(1, self.positions, made, "amax")
        return torch.where(last > 0, self.destinations.gather(1, (last - 1).clamp(min=0)), self.start)

    def at(self, t: float) -> Tensor:
        """The sequences at time t."""
        return self.after(((t - self.times) * (self.blocks[-1] - self.blocks[0]) >= 0).sum(1))


def _jump_rates(intensity: Intensity, x: Tensor, t: Tensor) -> Tensor:
    """The intensity without its entries for staying put, which are no jumps."""
    return intensity(x, t).double().scatter(-1, x[..., None], 0.0)


def simulate(intensity: Intensity, start: Tensor, times: Sequence[float], bound: Bound, seed: int = 0) -> Paths:
    """Paths from `start` at times[0] to times[-1].

    Between two consecutive times, candidates come at the rate `bound`: a number, or a function of those two
    times. It must be at least a sequence's total intensity there.
    """
    steps = np.diff(times)
    require(len(steps) and ((steps > 0).all() or (steps < 0).all()), "times must rise strictly or fall strictly.")
    generator, x = stream(seed, "paths", device=start.device), start.clone()
    events = [(x[:0, 0], x[:0, 0], x[:0, 0].double(), x[:0, 0], x[:0, 0])]
    counts = torch.zeros_like(x[:, 0])
    for begin, end in pairwise(times):
        ceiling, direction = bound(begin, end) if callable(bound) else bound, np.sign(end - begin)
        require(0 <= ceiling < np.inf, f"The bound must be finite and at least 0, not {ceiling}.")
        live = torch.arange(len(x), device=x.device)
        t = torch.full_like(live, begin, dtype=torch.float64)
        while True:
            t = t - direction * uniform(t.shape, generator).log() / ceiling
            live, t = (part[(end - t) * direction > 0] for part in (live, t))
            if not len(live):
                break
            rates = _jump_rates(intensity, x[live], t)
            total = rates.sum((1, 2))
            valid = (total <= ceiling * (1 + 1e-9)).all() & (rates >= 0).all()
            require(
                valid, f"An intensity is negative, or its total of {total.max():.4g} exceeds the bound {ceiling:.4g}."
            )
            u, v = uniform((2, len(live)), generator)
            accepted = u * ceiling < total
            which, jump = live[accepted], categorical(rates.flatten(1), v)[accepted]
            position, destination = jump // rates.shape[2], jump % rates.shape[2]
            events.append((which, counts[which], t[accepted], position, destination))
            x[which, position] = destination
            counts[which] += 1
    which, order, *values = map(torch.cat, zip(*events, strict=True))
    shape = (len(x), int(counts.max()) + 1)
    when, where, to = (
        v.new_full(shape, fill).index_put_((which, order), v) for v, fill in zip(values, (times[-1], 0, 0), strict=True)
    )
    return Paths(start, when, where, to, counts, times)


def integrate(paths: Paths, function: Callable[[Tensor, Tensor], Tensor], nodes: int = 8) -> Tensor:
    """The integral of function(x_t, t) |dt| along each path, by Gauss's rule between jumps and block edges."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    edges = torch.cat([torch.full_like(paths.times[:, :1], paths.blocks[0]), paths.times], 1)
    total = torch.zeros_like(edges[:, 0])
    for jumps in range(paths.times.shape[1]):
        x = paths.after(torch.full_like(paths.counts, jumps))
        for low, high in pairwise(sorted(paths.blocks)):
            a, b = edges[:, jumps : jumps + 2].clamp(low, high).unbind(1)
            live = (a != b).nonzero()[:, 0]
            middle, half = (a + b)[live] / 2, (a - b)[live].abs() / 2
            for point, weight in zip(points, weights, strict=True) if len(live) else ():
                total[live] += weight * half * function(x[live], middle + point * half)
    return total


def log_likelihood_ratio(paths: Paths, base: Intensity, other: Intensity, nodes: int = 8) -> Tensor:
    """log Z of Theorem 3.3: the log density of the process `other` relative to `base`, on each path.

    log Z = sum over jumps of log(other / base) - integral of sum (other - base) dt
    """

    def excess(x: Tensor, t: Tensor) -> Tensor:
        return (_jump_rates(other, x, t) - _jump_rates(base, x, t)).sum((1, 2))

    log_z = -integrate(paths, excess, nodes)
    for jump in range(paths.times.shape[1] - 1):
        live = (paths.counts > jump).nonzero()[:, 0]
        x, t = paths.after(torch.full_like(paths.counts, jump))[live], paths.times[live, jump]
        made = (torch.arange(len(live), device=x.device), paths.positions[live, jump], paths.destinations[live, jump])
        log_z[live] += (other(x, t)[made] / base(x, t)[made]).log()
    return log_z
