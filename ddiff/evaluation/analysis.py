"""`analyze`: a chain's constants, and what the paper's theorems prescribe from them."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ddiff.core.draws import stream, uniform
from ddiff.core.errors import require, require_counts
from ddiff.core.files import PathLike, strict, write_json
from ddiff.core.parallel import on_first
from ddiff.data.targets import Target, count_states, digits
from ddiff.evaluation.theory import ASYMMETRIC
from ddiff.rates import Rate
from ddiff.rates.constants import geometry, structure, variation_mixing_time
from ddiff.scores import Posterior
from ddiff.scores.network import likelihood

SCORE_ENTRIES = 1 << 21


def _prescriptions(rho: float, D: float, log_size: float, accuracy: float) -> dict[str, Any]:
    """The orders of Theorems 4.7 and 4.9, with every hidden constant taken as 1, for gamma = 1."""
    T = max(1.0, math.log(log_size / accuracy)) / rho
    kappa = accuracy / (D**2 * T)
    return {
        "tau_leaping": {"T": T, "delta": math.exp(-math.sqrt(T)), "kappa": kappa, "steps": math.ceil(T / kappa)},
        "uniformization": {"T": T, "delta": math.exp(-T), "steps": math.ceil(D * T)},
    }


def _regularity(rate: Rate, target: Target, seed: int) -> dict[str, Any]:
    """Assumptions 4.4 and 4.5, over the jumps that Q allows: on all sequences, or on a sample where they are many.

    A jump from x to x' changes the intensities by p_t(x) / p_t(x'), so gamma is how fast the largest such ratio
    grows as t falls.
    """
    most, target = max(8, SCORE_ENTRIES // (target.length * rate.states)), target.to(rate.device)
    complete = count_states(rate.states, target.length) <= most
    if complete:
        x = digits(torch.arange(rate.states**target.length, device=rate.device), rate.states, target.length)
    else:
        generator = stream(seed, "regularity", device=rate.device)
        x0 = target.sample(most, generator)
        x = rate.at(0.1 / rate.spectral_gap).draw(x0, uniform(x0.shape, generator))
    times, largest = np.geomspace(10, 1e-7, 25), []
    for t in times.tolist():
        evidence = likelihood(rate, x, t)
        s = Posterior(rate.at(t), x, target.posterior(evidence)).ratios()
        possible = target.log_evidence(evidence).isfinite()[:, None, None]
        largest.append(torch.where((rate.inflow(x) > 0) & possible, s, 0).max().item())
    gamma = math.log(largest[-1] / largest[-3]) / math.log(times[-3] / times[-1])
    return {
        "score_bound": float(np.max(np.minimum(1, times) * largest)),
        "gamma": round(min(1.0, max(0.0, gamma)), 3),
        "largest_score": {"t": times, "s": largest, "all_sequences": complete},
    }


def analyze(
    rate: Rate,
    length: int = 1,
    accuracy: float = 0.01,
    target: Target | None = None,
    *,
    seed: int = 0,
    out: PathLike | None = None,
) -> dict[str, Any]:
    """The constants of `length` positions that each run this chain. docs/rates.md defines every key."""
    require_counts("", length=length)
    require(1e-12 <= accuracy < 1, f"accuracy must be from 1e-12 to below 1, not {accuracy}.")
    require(
        target is None or target.tokens == rate.tokens,
        "The target and the rate matrix differ in their number of tokens.",
    )
    facts, exits = structure(rate), rate.exit_rates
    D, least = length * exits.max().item(), rate.stationary.min().item()
    shape: dict[str, Any] = dict.fromkeys(
        ("rho_estimate", "conductance", "conductance_exact", "cheeger_lower", "cheeger_upper")
    )
    notes = [] if facts.symmetric else [ASYMMETRIC]
    if rate.masked:
        notes.append(
            "The mask absorbs, so log-Sobolev constant and conductance are undefined. rho_lower is the rate at "
            "which KL(p_T || q_0) falls, and mixing is measured against q_0."
        )
    else:
        shape = asdict(geometry(rate))
        gap = shape.pop("normalized_gap")
        shape |= {
            "rho_estimate": max(shape["rho_estimate"], facts.rho_lower),
            "cheeger_lower": gap / 2,
            "cheeger_upper": math.sqrt(2 * gap),
        }
    if not facts.reversible and not rate.masked:
        notes.append(
            "The chain is not reversible: spectral_gap is the slowest decay rate of exp(tQ), while rho_lower, "
            "conductance and Cheeger's bounds come from its symmetrised flow."
        )
    farthest = length * math.log(rate.tokens if rate.masked else 1 / least)
    report = {
        "tokens": rate.tokens,
        "length": length,
        "accuracy": accuracy,
        "C": facts.largest_rate,
        "D_lower": length * exits.min().item(),
        "D_upper": D,
        "symmetric": facts.symmetric,
        "reversible": facts.reversible,
        "spectral_gap": rate.spectral_gap,
        "rho_lower": facts.rho_lower,
        **shape,
        "mixing_time": rate.time_to_reach(accuracy / length),
        "mixing_time_bound": math.log(max(1.0, farthest / accuracy)) / facts.rho_lower,
        "mixing_time_tv": variation_mixing_time(rate, accuracy),
        "mixing_time_tv_bound": math.log(max(1.0, farthest / length / (2 * accuracy**2))) / facts.rho_lower
        if least
        else None,
        "default_T": rate.default_horizon(),
        **_prescriptions(facts.rho_lower, D, length * math.log(rate.states), accuracy),
        **(_regularity(rate, target, seed) if target else {}),
        "stationary": rate.stationary,
        "notes": notes,
    }
    if out is not None:
        on_first(lambda: write_json(Path(out) / "report.json", report))
    return strict(report)
