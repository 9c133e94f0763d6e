"""How often and how hard a run evaluates by default: a fixed share of its work, counted and never timed."""

import math

from ddiff.evaluation.budget import Evaluation
from ddiff.evaluation.workload import Workload, position_cost
from ddiff.training.trainer import Trainer

HOOK_SHARE, REPORT_SHARE = 0.05, 0.1  # of the training's operations
ENUMERATION_SHARE = 0.14
QUADRATURE_NODES = 84  # over the default span
# What Python adds to one pass over the states, one network call and one training step, in operations of the same time.
PASS_OVERHEAD, CALL_OVERHEAD, STEP_OVERHEAD = 3e8, 2e8, 1.5e9


def _effort(trainer: Trainer, steps: float) -> float:
    """The evaluation effort that costs as much as that many training steps, from 0.01 to 1."""
    workload = Workload(trainer.model.score, trainer.data.length)
    return min(1.0, max(0.01, 3 * steps * trainer.batch_size / workload.evaluations(1, 0)))


def hook_effort(trainer: Trainer, every: int) -> float:
    return _effort(trainer, HOOK_SHARE * every)


def report_effort(trainer: Trainer) -> float:
    return _effort(trainer, REPORT_SHARE * trainer.steps)


def hook_interval(trainer: Trainer, evaluation: Evaluation, sampler_steps: int) -> int:
    """Estimates shrink to fit the interval. An enumeration cannot, so the interval grows to fit it."""
    steps = trainer.steps
    interval = max(100, min(steps // 4, max(250, steps // 20)))
    if evaluation.enumeration:
        score, length = trainer.model.score, trainer.data.length
        network = length * position_cost(score)
        each = PASS_OVERHEAD + score.uses_time * (CALL_OVERHEAD + len(evaluation.enumeration.truth.x) * network)
        step = STEP_OVERHEAD + 3 * trainer.batch_size * network
        interval = max(interval, math.ceil((sampler_steps + QUADRATURE_NODES) * each / step / ENUMERATION_SHARE))
    return math.ceil(steps / max(1, steps // interval))
