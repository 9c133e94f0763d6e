"""The sampling loop, written once: thin first, then evaluate.

Each position draws a uniform u. It can only move if u is below a bound that is known before the network
runs, so the trunk sees only the sequences with such a candidate, and the head only the candidates. The
same u then decides the move, so thinning changes no draw.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import torch
from torch import Generator, Tensor

from ddiff.core.devices import chunk_rows, read_counts, true_indices
from ddiff.core.draws import uniform
from ddiff.core.errors import require, require_counts
from ddiff.rates import Rate, Span, Transition
from ddiff.sampling.grids import GridSpec, explicit_times, named_grid
from ddiff.sampling.moves import Move
from ddiff.scores import LocalScore, Score
from ddiff.scores.pieces import Rows
from ddiff.scores.table import ScoreTable, push

ROUNDING = 1e-4  # how far float32 may carry a rate above its bound


@dataclass
class Step:
    """A step from t down to t_next, with the forward transitions that a kernel may want."""

    rate: Rate
    t: float
    t_next: float

    @property
    def h(self) -> float:
        return self.t - self.t_next

    @cached_property
    def P(self) -> Transition:
        return self.rate.at(self.t)

    @cached_property
    def P_next(self) -> Transition:
        return self.rate.at(self.t_next)

    @cached_property
    def P_h(self) -> Transition:
        return self.rate.at(self.h)


@dataclass
class Field:
    """The trunk's output for some of the sequences x. `slot` says where each one's features are."""

    score: Score
    x: Tensor
    features: Tensor
    slot: Tensor

    def at(self, pieces: list[Rows], P: Transition) -> Iterator[LocalScore]:
        """The score at each piece of rows in turn."""
        slots = (((self.slot[sequences], positions), P) for sequences, positions in pieces)
        for rows, logits in zip(pieces, self.score.piece_logits(self.features, slots), strict=True):
            yield self.score.local(logits, self.x[rows], P)


@dataclass
class Walk:
    """A batch of sequences on its way back to the data. Only the `free` positions move."""

    score: Score
    x: Tensor
    free: Tensor
    generator: Generator
    evaluations: int = 0
    broken: Tensor = field(init=False)

    def __post_init__(self) -> None:
        self.broken = torch.zeros((), dtype=torch.bool, device=self.x.device)

    def uniforms(self) -> Tensor:
        """One for each position. A fixed position's is out of any candidate's range."""
        return uniform(self.x.shape, self.generator).masked_fill_(~self.free, torch.inf)

    def check(self, value: Tensor, bound: Tensor) -> None:
        """Note a value above its bound, or not a number, without waiting for the device."""
        self.broken |= ~(value <= bound * (1 + ROUNDING) + 1e-12).all()

    def evaluate(self, t: float, candidates: Tensor, also: Tensor | None = None) -> tuple[Field, list[Rows]]:
        """Run the trunk on each sequence with a candidate (or with `also`), and list the candidates in pieces."""
        active = (candidates if also is None else candidates | also).any(1)
        sequences, rows = read_counts(active, candidates)
        self.evaluations += sequences
        features = self.score.features(self.x[true_indices(active, sequences)], t) if sequences else self.x[:0]
        size = chunk_rows(self.x.device, self.score.rate.states)[1]
        which, where = (index.split(size) if rows else () for index in true_indices(candidates, rows))
        return Field(self.score, self.x, features, active.cumsum(0) - 1), list(zip(which, where, strict=True))

    def advance(self, pieces: list[Rows], moves: Iterable[Move], u: Tensor, bound: Tensor) -> None:
        x = self.x.clone()
        for rows, move in zip(pieces, moves, strict=True):
            self.check(move.chance, bound[rows])
            x[rows] = move.draw(u[rows], self.generator)
        self.x = x


class Sampler(ABC):
    """Carries sequences from T down to delta."""

    exact = False  # whether it simulates the model's reverse process with no error of its own

    def span(self, default: Span) -> Span:
        """Where it starts and ends, given the model's own span."""
        return default

    def check(self, score: Score, span: Span) -> None:  # noqa: B027
        """Refuse a score or a span that it cannot serve, before any work starts."""

    @abstractmethod
    def run(self, walk: Walk, span: Span) -> Iterator[float | Tensor]:
        """Move `walk.x` along. After each move, yield the time reached: one for all, or one a sequence."""


@dataclass
class GridSampler(Sampler):
    """A sampler that steps along a grid: a name with `steps` (or `kappa` and `eta`), a list, or a plan file."""

    steps: int = 128
    grid: GridSpec = "auto"
    kappa: float | None = None
    eta: float = 1.0

    def __post_init__(self) -> None:
        require_counts("sampler.", steps=self.steps)
        require(self.kappa is None or self.kappa > 0, f"sampler.kappa must be positive, not {self.kappa}.")
        require(0 <= self.eta <= 1, f"sampler.eta must be in [0, 1], not {self.eta}.")
        self.given_times = explicit_times(self.grid)

    def default_grid(self, rate: Rate) -> str:
        return "geometric"

    def span(self, default: Span) -> Span:
        return Span(self.given_times[0], self.given_times[-1]) if self.given_times else default

    def times(self, rate: Rate, span: Span) -> list[float]:
        if self.given_times:
            return self.given_times
        name, eta = str(self.grid), self.eta
        if name == "auto":
            name = "paper" if self.kappa is not None or eta != 1 else self.default_grid(rate)
            if span.delta == 0 and name != "loglinear" and eta == 1:
                name, eta = "paper", 0.5  # steps in log t would never arrive
        return named_grid(name, rate, span, self.steps, self.kappa, eta)

    def check(self, score: Score, span: Span) -> None:
        self.times(score.rate, span)

    def run(self, walk: Walk, span: Span) -> Iterator[float | Tensor]:
        for t, t_next in pairwise(self.times(walk.score.rate, span)):
            self.step(walk, Step(walk.score.rate, t, t_next))
            yield t_next

    @abstractmethod
    def step(self, walk: Walk, step: Step) -> None: ...

    def push(self, table: ScoreTable, law: Tensor, step: Step) -> Tensor | None:
        """The law over all sequences after the step, or None if it cannot be had."""
        return None


@dataclass
class KernelSampler(GridSampler):
    """A grid sampler whose positions move independently in a step. To add one, write `kernel`."""

    @abstractmethod
    def kernel(self, local: LocalScore, step: Step) -> Move: ...

    def move_bound(self, score: Score, x: Tensor, step: Step) -> Tensor:
        """A bound on the kernel's `chance` that holds for every score. The default thins nothing."""
        return torch.ones_like(x, dtype=torch.float64)

    def step(self, walk: Walk, step: Step) -> None:
        u, bound = walk.uniforms(), self.move_bound(walk.score, walk.x, step)
        field, pieces = walk.evaluate(step.t, u < bound)
        walk.advance(pieces, (self.kernel(local, step) for local in field.at(pieces, step.P)), u, bound)

    def push(self, table: ScoreTable, law: Tensor, step: Step) -> Tensor:
        return push(law, self.kernel(table.at(step.t), step).law())
