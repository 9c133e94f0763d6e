"""The cheapest grid of a given size, by dynamic programming over steps between candidate times."""

import numpy as np

from ddiff.evaluation.budget import Evaluation
from ddiff.evaluation.step_costs import step_costs
from ddiff.rates import Rate, Span
from ddiff.sampling import KernelSampler

CANDIDATES = 160
FINEST = 32  # longer grids subdivide the best one of this many steps


def candidate_times(rate: Rate, span: Span) -> list[float]:
    """Times that are close together in log t, in t, and in the decay of the chain's slowest mode."""
    t = np.geomspace(span.start, span.T, 4096)
    clocks = np.log(t), -np.exp(-rate.spectral_gap * t), t
    blend = np.array([2, 2, 1]) @ np.stack([(u - u[0]) / (np.ptp(u) or 1) for u in clocks])
    inner = np.interp(np.linspace(blend[-1], 0, CANDIDATES + 1), blend, t)[1:-1]
    return [span.T, *inner.tolist(), span.delta]


def cheapest_route(cost: np.ndarray, steps: int) -> list[int] | None:
    """The indices from first to last, in exactly `steps` steps, whose cost[i, j] sum to the least."""
    best, came_from = np.where(np.arange(len(cost)) == 0, 0, np.inf), []
    for _ in range(steps):
        totals = best[:, None] + cost
        came_from.append(totals.argmin(0))
        best = totals.min(0)
    route = [len(cost) - 1]
    for previous in reversed(came_from):
        route.append(int(previous[route[-1]]))
    return route[::-1] if np.isfinite(best[-1]) else None


class Routes:
    def __init__(self, evaluation: Evaluation, sampler: KernelSampler, steps: int) -> None:
        """Costs the steps that a grid of at least this size is likely to take."""
        self.span = sampler.span(evaluation.model.span)
        self.times = candidate_times(evaluation.rate, self.span)
        longest = min(CANDIDATES, 6 * CANDIDATES // min(FINEST, steps))
        strides = np.unique(np.geomspace(1, longest, 24).round().astype(int))
        last = len(self.times) - 1
        links = {(i, min(i + stride, last)) for i in range(last) for stride in strides}
        order = sorted(links | {(0, j) for j in range(1, last + 1)} | {(i, last) for i in range(last)})
        self.cost = np.full((last + 1, last + 1), np.inf)
        costs = step_costs(evaluation, sampler, [(self.times[i], self.times[j]) for i, j in order], "fit")
        self.cost[tuple(zip(*order, strict=True))] = costs.mean(0).nan_to_num(np.inf, np.inf).numpy()

    def grid(self, steps: int) -> list[float] | None:
        route = cheapest_route(self.cost, min(steps, FINEST))
        if route is None:
            return None
        if steps <= FINEST:
            return [self.times[index] for index in route]
        logs = np.log([max(self.times[index], self.span.start) for index in route])
        inner = np.exp(np.interp(np.linspace(0, FINEST, steps + 1), np.arange(FINEST + 1), logs))[1:-1]
        return [self.span.T, *inner.tolist(), self.span.delta]
