"""What one position does in one step. A move can be drawn and can state its law, so that the error budget
describes the very sampler that runs."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Generator, Tensor

from ddiff.core.draws import categorical
from ddiff.rates.base import pick
from ddiff.scores import Flow


class Move(Protocol):
    @property
    def chance(self) -> Tensor:
        """A row whose uniform is at least this does nothing."""

    def draw(self, u: Tensor, generator: Generator) -> Tensor:
        """The new tokens, given one uniform a row."""

    def law(self) -> Tensor:
        """The probability of each new token, [..., states]."""

    def log_probability(self, y: Tensor) -> Tensor: ...


@dataclass
class Jump:
    """Stay at x with probability exp(log_stay). Otherwise go to y in proportion to flow[y]."""

    x: Tensor
    flow: Flow
    log_stay: Tensor

    @property
    def chance(self) -> Tensor:
        return -self.log_stay.expm1()

    def draw(self, u: Tensor, generator: Generator) -> Tensor:
        chance = self.chance
        return torch.where(u < chance, categorical(self.flow.weights, (u / chance).nan_to_num()), self.x)

    def law(self) -> Tensor:
        law = self.flow.dense(self.chance)
        return law.scatter_(-1, self.x[..., None], self.log_stay.exp()[..., None].to(law.dtype))

    def log_probability(self, y: Tensor) -> Tensor:
        share = (pick(self.flow.weights, y) / self.flow.weights.sum(-1)).nan_to_num()
        return torch.where(y == self.x, self.log_stay, (self.chance * share).log())


@dataclass
class SummedJumps:
    """Poisson(h flow[y]) jumps to each y. Their displacements y - x add up, and the sum is clipped."""

    x: Tensor
    flow: Flow
    h: float

    @property
    def chance(self) -> Tensor:
        return -torch.expm1(-self.h * self.flow.total)

    def _displacements(self) -> Tensor:
        return torch.arange(self.flow.weights.shape[-1], device=self.x.device) - self.x[..., None]

    def draw(self, u: Tensor, generator: Generator) -> Tensor:
        """u is the time of the first jump, by inversion. The others fall in what is left of the step."""
        left = (self.h * self.flow.total + torch.log1p(-u)).nan_to_num().clamp(min=0)
        first = categorical(self.flow.weights, torch.empty_like(u).uniform_(generator=generator))
        others = torch.poisson(self.flow.dense(left).nan_to_num(), generator).long()
        end = first + (others * self._displacements()).sum(-1)
        return torch.where(u < self.chance, end.clamp(0, self.flow.weights.shape[-1] - 1), self.x)

    def law(self) -> Tensor:
        """The compound Poisson law, from its characteristic function, on a circle too wide to wrap around.

        The transform rounds at about 1e-16, so a less likely token on a side that has any rate gets that much.
        """
        means, shift = self.h * self.flow.dense().double(), self._displacements()
        S = means.shape[-1]
        if not means.numel():
            return means
        reach = (means * shift).sum(-1).abs() + 9 * (means * shift**2).sum(-1).sqrt()
        reach = reach + 12 * (shift.abs() * (means > 1e-9)).amax(-1)
        width = 1 << int(2 * (reach.max().item() + S)).bit_length()
        offsets = torch.fft.fftfreq(width, 1 / width, dtype=torch.float64, device=means.device).round().long()
        parts = []
        rows = max(1, (1 << 20) // width)
        flat = (means.reshape(-1, S).split(rows), shift.reshape(-1, S).split(rows), self.x.reshape(-1, 1).split(rows))
        for mean, steps, x in zip(*flat, strict=True):
            spectrum = torch.fft.rfft(mean.new_zeros(len(mean), width).scatter_(1, steps % width, mean))
            sums = torch.fft.irfft((spectrum - mean.sum(-1, keepdim=True)).exp(), width)
            parts.append(torch.zeros_like(mean).scatter_add_(1, (x + offsets).clamp(0, S - 1), sums))
        up, down = (((means > 0) & side).any(-1, keepdim=True) for side in (shift > 0, shift < 0))
        possible = (shift == 0) | (up & (shift > 0)) | (down & (shift < 0))
        return torch.cat(parts).view_as(means).clamp(min=1e-16) * possible

    def log_probability(self, y: Tensor) -> Tensor:
        return pick(self.law(), y).log()
