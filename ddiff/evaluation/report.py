"""The result of an evaluation, and what it means."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from torch import Tensor

from ddiff.core.files import strict

TERMS = ("truncation", "approximation", "discretization")
REMEDIES = {
    "truncation": "raise time.T",
    "approximation": "train longer (train.steps) or use a larger model",
    "discretization": "raise sampler.steps, run ddiff plan, or use sampler=uniformization",
}
NEGLIGIBLE = 0.01  # of the likelihood bound


@dataclass
class Report:
    """Nats a sequence, at time delta. None is what cannot be had, and `notes` says why; a term may be infinite.

    `profile` holds grid times `t`, and what each step between them adds to each term.
    """

    method: str
    length: int
    sampler: str
    steps: int | None
    T: float
    delta: float
    truncation: float | None = None
    approximation: float | None = None
    discretization: float | None = None
    bound: float | None = None
    kl: float | None = None
    empirical_kl: float | None = None
    noise_floor: float | None = None
    window: int | None = None
    sample_entropy: float | None = None
    data_entropy: float | None = None
    nfe: float | None = None
    bits_per_token: float | None = None
    bits_per_real_token: float | None = None
    samples: int | None = None
    draws: int | None = None
    stderr: dict[str, float] = field(default_factory=dict)
    theory: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    profile: dict[str, list[float]] = field(default_factory=dict)

    def estimate(self, key: str, values: Tensor) -> None:
        """Set a key to the mean of independent values, with its standard error."""
        setattr(self, key, values.mean().item())
        self.stderr[key] = values.std().item() / math.sqrt(len(values))

    @property
    def verdict(self) -> str:
        """One sentence: the largest term, and the setting that lowers it."""
        known = {term: value for term in TERMS if (value := getattr(self, term)) is not None}
        term = max(known, key=known.__getitem__)
        size, remedy = f"{known[term]:.3g} nats", REMEDIES[term]
        if math.isinf(known[term]):
            remedy = "use sampler=analytic or uniformization" if term == "discretization" else remedy
            return f"The largest term is {term}, which is infinite (see the notes): {remedy}."
        if self.approximation is not None and self.discretization is None:
            measured = self.kl if self.kl is not None else (self.empirical_kl or 0) - (self.noise_floor or 0)
            if measured > 2 * sum(known.values()):
                return "The other terms leave most of the KL unexplained, so it is discretization: raise sampler.steps."
        if self.approximation is not None:
            scope = "" if self.discretization is not None else " that can be measured"
            return f"The largest term{scope} is {term} ({size}): {remedy}."
        total = (self.bits_per_token or 0) * math.log(2) * self.length
        network = f"The network's own error shows only in bits_per_token: to lower that, {REMEDIES['approximation']}."
        if known[term] <= 2 * self.stderr.get(term, 0):
            return (
                f"The largest measured term is {term} ({size}), within its noise (eval.effort sharpens it). {network}"
            )
        if known[term] < NEGLIGIBLE * total:
            return f"The largest measured term is {term} ({size}), under 1% of the likelihood bound. {network}"
        return f"The largest measured term is {term} ({size}): {remedy}."

    def to_dict(self) -> dict[str, Any]:
        """As report.json holds it: an infinite value is null, and its key is listed under `infinite`."""
        infinite = [key for key, value in vars(self).items() if value == math.inf]
        return strict({"verdict": self.verdict, "infinite": infinite, **asdict(self)})

    def scalars(self) -> dict[str, float | None]:
        """The figures that a training log keeps."""
        keys = (*TERMS, "bound", "kl", "empirical_kl", "sample_entropy", "bits_per_token", "bits_per_real_token")
        values = {key: value for key in keys if (value := getattr(self, key)) is not None}
        return strict({**values, **{f"stderr/{key}": value for key, value in self.stderr.items()}})


def forbidden_move(t: float, t_next: float, x: int, y: int) -> str:
    """The note for an infinite bound."""
    if x == y:
        cause = f"never lets token {x} stay, though the true process can; smaller steps cure that"
    else:
        cause = f"never moves token {x} to {y}, though the true process can get there within the step"
    return f"The bound is infinite: in the step from t = {t:.3g} to {t_next:.3g} the sampler {cause}."
