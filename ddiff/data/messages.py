"""Message passing along a Markov chain: the one loop over positions, bound by the cost of each call."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

TINY, IMPOSSIBLE = 1e-300, 1e-200  # a floor for probabilities, and the most that can come of that floor
SMALL = 4096  # entries of a message, up to which NumPy's cheaper calls win on a CPU


def pass_messages(first: Tensor, matrices: Tensor, evidence: Tensor) -> Tensor:
    """m[i + 1] = (m[i] * evidence[i]) @ matrix, rescaled, for evidence [d, chains, batch, S].

    The floor restarts a message that impossible evidence has wiped out.
    """
    messages = torch.empty_like(evidence)
    messages[0] = first[:, None]
    with_sums = F.pad(matrices, (0, 1), value=1.0)  # the last column of each product is the sum to rescale by
    arrays: list[Any] = [messages, evidence, with_sums, F.pad(evidence[0], (0, 1))]
    library: Any = torch
    if evidence.is_cpu and evidence[0].numel() <= SMALL:
        library, arrays = np, [array.numpy() for array in arrays]
    slots, seen, factors, product = arrays
    passed, total = product[..., :-1], product[..., -1:]
    for message, likelihood, following in zip(slots, seen, slots[1:], strict=False):
        library.matmul(message * likelihood + TINY, factors, out=product)
        library.divide(passed, total, out=following)
    return F.threshold(messages, IMPOSSIBLE, 0, inplace=True)
