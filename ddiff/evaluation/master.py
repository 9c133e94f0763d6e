"""The master equation of a reverse process, over all sequences."""

import math

import numpy as np
import torch
from torch import Tensor

from ddiff.evaluation.quadrature import Panel, interpolation

JUMPS_A_SUBSTEP = 0.25


def _derivative(law: Tensor, rates: Tensor) -> Tensor:
    """dq/dz, for jump rates [sequences, d, states]."""
    _, length, states = rates.shape
    flow = law[:, None, None] * rates
    change = -flow.sum((1, 2))
    for i in range(length):
        change += flow[:, i].reshape(states**i, states, -1, states).sum(1).transpose(1, 2).flatten()
    return change


def cross_panel(law: Tensor, rates: Tensor, panel: Panel) -> Tensor:
    """Carry the law down through a panel by Runge-Kutta, given the jump rates at its nodes.

    The rates between nodes are interpolated, so a stiff chain costs no extra network evaluations.
    """
    rates = rates * torch.from_numpy(panel.slopes).to(rates.device)[:, None, None, None]
    count = max(8, math.ceil(2 * rates.sum((2, 3)).max().item() / JUMPS_A_SUBSTEP))
    mixing = torch.from_numpy(interpolation(np.linspace(-1, 1, 2 * count + 1))).to(rates.device)
    dz = 2 / count

    def rates_at(index: int) -> Tensor:
        return torch.tensordot(mixing[index], rates, 1).clamp_(min=0)

    end = rates_at(0)
    for index in range(count):
        start, middle, end = end, rates_at(2 * index + 1), rates_at(2 * index + 2)
        k1 = _derivative(law, start)
        k2 = _derivative(law + dz / 2 * k1, middle)
        k3 = _derivative(law + dz / 2 * k2, middle)
        k4 = _derivative(law + dz * k3, end)
        law = law + dz / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return law.clamp(min=0)
