"""Denoising score entropy, computed so that no [batch, d, S] tensor is ever whole in memory."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ddiff.core.devices import chunk_rows
from ddiff.rates.base import Transition
from ddiff.scores.pieces import Rows, in_chunks, row_pieces, stacked, unstacked
from ddiff.scores.score import Score


@cache
def _compiled_loss(backend: str) -> Callable[..., Tensor]:
    """With dynamic shapes, since the number of masked rows changes at every step."""
    return torch.compile(Score.loss, dynamic=True, backend=backend)


class _LinearHeadLoss(torch.autograd.Function):
    """The head and the loss, chunk by chunk. Each chunk's gradient is taken at once, so none is kept or redone."""

    @staticmethod
    def forward(
        ctx: Any,
        features: Tensor,
        matrix: Tensor,
        bias: Tensor,
        score: Score,
        x: Tensor,
        x0: Tensor,
        t: Tensor,
        weight: Tensor,
    ) -> Tensor:
        features, matrix, bias = features.detach(), matrix.detach(), bias.detach()
        total = torch.zeros((), dtype=torch.float64, device=x.device)
        ctx.gradients = d_features, d_matrix, d_bias = [torch.zeros_like(part) for part in (features, matrix, bias)]
        if score.precision != torch.float32:
            features, matrix, bias = (part.to(score.precision) for part in (features, matrix, bias))
        buffer = features.new_empty(min(x.numel(), chunk_rows(x.device, score.rate.states)[0]), len(bias))
        row_loss = _compiled_loss(score.compiler) if score.compiler else Score.loss
        for chunk in in_chunks(row_pieces(score.rate, x, t), score.rate.states):
            inputs, shapes = stacked(features, chunk)
            logits = torch.addmm(bias, inputs, matrix.T, out=buffer[: len(inputs)])
            for (rows, P), piece in zip(chunk, unstacked(logits, shapes), strict=True):
                leaf = piece.detach().to(d_matrix.dtype).requires_grad_()
                with torch.enable_grad():
                    loss = (row_loss(score, leaf, x[rows], x0[rows], P) * weight[rows[0]]).sum()
                total += loss
                piece.copy_(torch.autograd.grad(loss, leaf)[0])
            d_logits = logits  # each piece now holds its gradient
            for (rows, _), gradient in zip(chunk, unstacked(d_logits @ matrix, shapes), strict=True):
                d_features[rows] = gradient.to(d_features.dtype)
            d_bias += d_logits.sum(0)
            if matrix.dtype == d_matrix.dtype:
                d_matrix.addmm_(d_logits.T, inputs)
            else:
                d_matrix += d_logits.T @ inputs
        return total

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        gradients, ctx.gradients = ctx.gradients, None
        return *(gradient.mul_(upstream) for gradient in gradients), None, None, None, None, None


def score_entropy(score: Score, x0: Tensor, x: Tensor, t: Tensor, weight: Tensor) -> Tensor:
    """sum_b weight[b] l(x0[b], x[b], t[b]) in nats, where

    l = sum_i sum_{y != x_i} Q[x_i, y] (s - r + r log(r / s)),   r[y] = P_t[y, x0_i] / P_t[x_i, x0_i].
    """
    features, head = score.features(x, t), score.network.head
    score.logits(features[:0, 0])  # checks the head's width
    if isinstance(head, nn.Linear) and type(head).forward is nn.Linear.forward and head.bias is not None:
        return _LinearHeadLoss.apply(features, head.weight, head.bias, score, x, x0, t, weight)

    def chunk_loss(inputs: Tensor, rows: Rows, P: Transition) -> Tensor:
        return (score.loss(score.logits(inputs), x[rows], x0[rows], P) * weight[rows[0]]).sum()

    pieces = row_pieces(score.rate, x, t)
    losses = [checkpoint(chunk_loss, features[rows], rows, P, use_reentrant=False) for rows, P in pieces]
    return torch.stack(losses).sum()
