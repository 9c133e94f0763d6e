"""Uniformization: the model's reverse process, simulated exactly."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ddiff.core.devices import chunk_elements, read_counts, true_indices
from ddiff.core.draws import categorical, uniform
from ddiff.core.errors import require
from ddiff.rates import Span
from ddiff.sampling.base import Sampler, Walk
from ddiff.scores import Score


@dataclass
class Uniformization(Sampler):
    """Algorithm 2 of the paper. Candidate events come at the rate bound R_t(x_i), and each is accepted with
    probability L / R.

    The bound depends on the position's own token alone, so each position keeps the time of its next
    candidate. One network call serves the earliest candidate of every unfinished sequence.
    """

    exact = True

    def check(self, score: Score, span: Span) -> None:
        require(
            span.delta > 0 or (score.gives_posterior and score.rate.masked),
            "Uniformization needs time.delta above 0: the number of candidates grows as log(1 / delta).",
        )

    def run(self, walk: Walk, span: Span) -> Iterator[float | Tensor]:
        score, rate = walk.score, walk.score.rate
        envelope = rate.envelope(span.T, span.delta)
        due = envelope.next_event(walk.x, rate.as_time(span.T), walk.generator).masked_fill_(~walk.free, -torch.inf)
        size = max(1, chunk_elements(rate.device) // max(rate.states, rate.transition_size))
        while True:
            times, positions = due.max(1)
            unfinished = times > span.delta
            (count,) = read_counts(unfinished)
            if count == 0:
                return
            walk.evaluations += count
            for sequences in true_indices(unfinished, count)[0].split(size):
                t, i = times[sequences], positions[sequences]
                x, features = walk.x[sequences, i], score.features(walk.x[sequences], t)
                logits = score.logits(features[torch.arange(len(i), device=i.device), i])
                flow, bound = score.local(logits.double(), x, rate.at(t)).rates, envelope.rate(x, t)
                walk.check(flow.total, bound)
                u, v = uniform((2, len(x)), walk.generator)
                x = torch.where(u * bound < flow.total, categorical(flow.weights, v), x)
                walk.x[sequences, i] = x
                due[sequences, i] = envelope.next_event(x, t, walk.generator)
            yield times.clamp(min=span.delta)
