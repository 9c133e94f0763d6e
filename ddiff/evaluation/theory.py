"""The paper's own error terms (Theorems 4.7 and 4.9): orders of magnitude, without their constants."""

import math
from itertools import pairwise

from ddiff.evaluation.report import Report
from ddiff.rates import Rate
from ddiff.rates.constants import structure
from ddiff.sampling import GridSampler, Sampler

ASYMMETRIC = "The paper's theorems assume a symmetric Q, and this one is not, so their orders are only a guide."


def fill_theory(report: Report, rate: Rate, sampler: Sampler, times: list[float]) -> None:
    facts, T, delta = structure(rate), times[0], times[-1]
    terms = {
        "truncation": math.exp(-facts.rho_lower * T) * report.length * math.log(rate.states),
        "epsilon": report.approximation if sampler.exact else report.theory.get("epsilon"),
        "discretization": 0.0 if sampler.exact else None,
        "multi_jump_probability": 0.0 if sampler.exact else None,
    }
    if isinstance(sampler, GridSampler):
        D, steps = report.length * rate.exit_rates.max().item(), list(pairwise(times))
        kappa = max((t - t_next) / min(1.0, t_next or t) ** sampler.eta for t, t_next in steps)
        worst_case = math.log(delta) ** 2 if delta and sampler.eta == 1 else 0.0  # gamma = 1
        means = [D * (t - t_next) / min(1.0, t) for t, t_next in steps]
        terms["discretization"] = D**2 * kappa * (T + worst_case)
        terms["multi_jump_probability"] = -math.expm1(sum(math.log1p(mean) - mean for mean in means))
        terms["kappa"] = kappa
    report.theory = {"label": "orders without constants", **terms, "assumptions_hold": facts.symmetric}
    if not facts.symmetric:
        report.notes.append(ASYMMETRIC)
