"""What candidate steps cost, for the planner. A grid's cost is its bound, up to a constant that all grids share."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from ddiff.core.draws import derive_seed, stream, uniform
from ddiff.core.parallel import even_batches, share
from ddiff.core.progress import progress
from ddiff.evaluation.budget import Evaluation
from ddiff.evaluation.positions import batch_limit, choose_positions, over_positions
from ddiff.sampling import KernelSampler, Step
from ddiff.scores import LocalScore
from ddiff.scores.pieces import Rows

Pair = tuple[float, float]
ENOUGH_ROWS = 1 << 15
SHARES = {"fit": 1.5, "check": 0.5}  # of an evaluation's work
ROWS_A_KERNEL = 0.3  # a kernel's log probability takes about this share of a fully scored row


def _on_paths(evaluation: Evaluation, sampler: KernelSampler, pairs: Sequence[Pair], x0: Tensor, seed: int) -> Tensor:
    """The log ratio of each step's true probability given x0 to the kernel's, for the move that the path made.

    Every grid is then judged on the same jumps, so the difference between two grids has little noise.
    """
    rate, generator = evaluation.rate, stream(seed, device=x0.device)
    scored = choose_positions(x0, evaluation.workload.scored_positions, generator)
    clean, path, x = x0.gather(1, scored), {}, x0
    for earlier, t in pairwise([0.0, *sorted({t for pair in pairs for t in pair})]):
        path[t] = x = rate.at(t - earlier).draw(x, uniform(x.shape, generator))
    leaving = defaultdict(list)
    for index, (t, _) in enumerate(pairs):
        leaving[t].append(index)
    costs = torch.zeros(len(x0), len(pairs), dtype=torch.float64, device=x0.device)
    for t, indices in leaving.items():
        moves = [(step := Step(rate, *pairs[index]), path[step.t_next].gather(1, scored)) for index in indices]

        def log_ratios(local: LocalScore, rows: Rows, moves: list[tuple[Step, Tensor]] = moves) -> Tensor:
            ratios, a = [], clean[rows]
            for step, arrived in moves:
                y = arrived[rows]
                true = step.P_h.entry(local.x, y) * step.P_next.entry(y, a) / local.P.entry(local.x, a)
                ratios.append(true.log() - sampler.kernel(local, step).log_probability(y))
            return torch.stack(ratios, -1)

        costs[:, indices] = over_positions(evaluation.score, path[t], t, log_ratios, len(indices), scored)
    return costs.cpu()


def step_costs(evaluation: Evaluation, sampler: KernelSampler, pairs: Sequence[Pair], name: str) -> Tensor:
    """[paths, pairs]: the cost of stepping from each t to its t_next. The exact method gives one row.

    `name` is `fit` or `check`; the two draw different paths.
    """
    rate, workload = evaluation.rate, evaluation.workload
    with evaluation.score.frozen():
        if evaluation.enumeration:
            costs = [evaluation.enumeration.step_cost(sampler, Step(rate, *pair)) for pair in pairs]
            return torch.tensor([costs], dtype=torch.float64, device="cpu")
        tops = len({t for t, _ in pairs})
        rows = workload.scored_positions * (1 + ROWS_A_KERNEL * len(pairs) / tops)
        affordable = min(ENOUGH_ROWS / workload.scored_positions, workload.evaluations(SHARES[name], rows) / tops)
        n, seed = evaluation.samples or int(max(4, affordable)), derive_seed(evaluation.seed, name)
        most = min(batch_limit(evaluation.score, evaluation.length), (1 << 22) // len(pairs))
        batches = even_batches(evaluation.data.held_out(n, seed), most)

        def run(index: int) -> Tensor:
            update(index)
            return _on_paths(evaluation, sampler, pairs, batches[index].to(rate.device), derive_seed(seed, index))

        with progress("costing steps", len(batches)) as update:
            return torch.cat(share(run, range(len(batches))))
