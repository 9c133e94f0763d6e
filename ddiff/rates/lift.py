"""The only part of the redraw family's loss that touches every token, with its gradient written out."""

from typing import Any

import torch
from torch import Tensor


class Lift(torch.autograd.Function):
    """For w = softmax(logits), the lift v = log(1 + odds w / pi): its mean under pi, and its entries at `index`.

    Autograd would take twice as many passes over the logits, which at a large vocabulary is most of a step.
    """

    @staticmethod
    def forward(ctx: Any, logits: Tensor, odds: Tensor, pi: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        w, pi, odds = logits.softmax(-1), pi.to(logits.dtype), odds[..., None].to(logits.dtype)
        excess = (w * odds).div_(pi)
        chosen = excess.gather(-1, index)
        mean = excess.log1p() @ pi
        ctx.save_for_backward(w, torch.div(w, excess.add_(1), out=excess), chosen, odds, index)
        return mean.double(), chosen.double().log1p()

    @staticmethod
    def backward(ctx: Any, d_mean: Tensor, d_chosen: Tensor) -> tuple[Tensor | None, ...]:
        """d v[y] / d log w[y] = 1 - e^-v[y], and pi[y] times that is odds w[y] e^-v[y]."""
        w, damped, chosen, odds, index = ctx.saved_tensors
        spread = d_mean[..., None].to(w.dtype) * odds
        peaks = d_chosen.to(w.dtype) * chosen / (1 + chosen)
        total = spread * damped.sum(-1, keepdim=True) + peaks.sum(-1, keepdim=True)
        return (damped * spread).addcmul_(w, -total).scatter_add_(-1, index, peaks), None, None, None
