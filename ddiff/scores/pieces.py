"""Cutting the positions of a batch into pieces, so that no [batch, d, S] tensor is ever whole."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from ddiff.core.devices import chunk_elements, chunk_rows, read_counts, true_indices
from ddiff.rates.base import Rate, Time, Transition

Rows = tuple[Tensor, Tensor]  # an index into [batch, d]: sequences and positions, which broadcast
Piece = tuple[Rows, Transition]


def row_pieces(rate: Rate, x: Tensor, t: Time) -> Iterator[Piece]:
    """The positions of x that can jump back, a piece at a time, each with P_t at its rows' own times."""
    budget, rows = chunk_elements(x.device), chunk_rows(x.device, rate.states)[1]
    shared = None if isinstance(t, Tensor) else rate.at(t)

    def transition(sequences: Tensor) -> Transition:
        return shared or rate.at(rate.as_time(t)[sequences])

    if rate.masked:
        masks = x == rate.tokens
        sequences, positions = true_indices(masks, *read_counts(masks))
        for chunk in zip(sequences.split(rows), positions.split(rows), strict=True):
            yield chunk, transition(chunk[0])
        return
    together = max(1, min(rows // x.shape[1], budget // (1 if shared else rate.transition_size)))
    for sequences in torch.arange(len(x), device=x.device)[:, None].split(together):
        P = transition(sequences)
        for positions in torch.arange(x.shape[1], device=x.device)[None].split(rows, 1):
            yield (sequences, positions), P


def in_chunks(pieces: Iterable[Piece], states: int) -> Iterator[list[Piece]]:
    """Runs of pieces that the head can take at once. A dense chain's come alone: its P_t is large."""
    chunk: list[Piece] = []
    for rows, P in pieces:
        most, each = chunk_rows(rows[0].device, states)
        chunk.append((rows, P))
        if (len(chunk) + 1) * each > most or P.rate.transition_size > 1:
            yield chunk
            chunk = []
    if chunk:
        yield chunk


def stacked(features: Tensor, chunk: list[Piece]) -> tuple[Tensor, list[torch.Size]]:
    """The features of a chunk's rows as one matrix, and the shape of each piece's rows."""
    parts = [features[rows] for rows, _ in chunk]
    return torch.cat([part.flatten(0, -2) for part in parts]), [part.shape[:-1] for part in parts]


def unstacked(matrix: Tensor, shapes: list[torch.Size]) -> list[Tensor]:
    """Views of the matrix, one for each piece."""
    parts = matrix.split([shape.numel() for shape in shapes])
    return [part.unflatten(0, shape) for part, shape in zip(parts, shapes, strict=True)]
