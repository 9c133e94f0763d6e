"""KL(p_delta || the sampler's law) from real draws.

Counts k out of n estimate -log q by psi(n + 1) - psi(k + 1), which is finite for an unseen state and all but
unbiased for a common one. The same cross entropy, with true draws in place of the sampler's, gives the
entropy and what bias is left, so the KL is the difference of the two.
"""

import math

import torch
from torch import Tensor

from ddiff.core.draws import stream
from ddiff.data.targets import count_states
from ddiff.evaluation.report import Report
from ddiff.sampling.drawing import token_entropy

REPEATS = 24
COUNTS_A_STATE = 3


def window_width(states: int, n: int, length: int) -> int:
    """The widest window whose possible values n sequences can count."""
    width = 1
    while width < length and COUNTS_A_STATE * count_states(states, width + 1) <= n * (length - width):
        width += 1
    return width


def fill_empirical(report: Report, drawn: Tensor, true: Tensor, states: int, seed: int) -> None:
    """`true` holds draws from p_delta, at least three times as many as `drawn`.

    Windows are pooled over the positions, which by convexity keeps the result a lower bound.
    """
    (n, length), generator = drawn.shape, stream(seed, "empirical")
    width = window_width(states, n, length)
    place = states ** torch.arange(width, device="cpu")
    drawn_codes, true_codes = ((part.unfold(1, width, 1) * place).sum(-1) for part in (drawn, true))

    def counts(codes: Tensor) -> Tensor:
        return torch.bincount(codes.flatten(), minlength=states**width).double()

    def cross_entropy(reference: Tensor, codes: Tensor) -> Tensor:
        return -reference @ torch.digamma(counts(codes) + 1) / reference.sum()

    def resampled(codes: Tensor) -> Tensor:
        return codes[torch.randint(len(codes), (len(codes),), generator=generator, device="cpu")]

    everything, rows = counts(true_codes), []
    for _ in range(REPEATS):
        held = true_codes[torch.randperm(len(true), generator=generator, device="cpu")[: 2 * n]]
        null, twin = held[:n], held[n:]
        reference = everything - counts(null)
        rest = reference - counts(twin)
        excess = cross_entropy(reference, drawn_codes) - cross_entropy(reference, null)
        noise = cross_entropy(rest, twin) - cross_entropy(rest, null)
        rows.append(torch.stack([excess, noise, cross_entropy(everything, resampled(drawn_codes))]))
    excess, noise, bootstrap = torch.stack(rows).T
    spread = noise.square().mean().item() / 2  # the variance that a perfect sampler's draws would show
    report.empirical_kl = excess.mean().item()
    report.noise_floor = 2 * math.sqrt(spread * (1 + 1 / REPEATS))
    report.stderr["empirical_kl"] = math.sqrt(max(spread, bootstrap.var().item()) + excess.var().item() / REPEATS)
    report.window, report.draws = width, n
    report.sample_entropy, report.data_entropy = token_entropy(drawn), token_entropy(true)
    if width < length:
        report.notes.append(f"empirical_kl counts windows of {width} in {n:,} draws, so it is a lower bound.")
