"""The object that users hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddiff.core.devices import Device, resolve_device, resolve_precision
from ddiff.core.errors import require, require_counts
from ddiff.core.files import PathLike, atomic, write_json
from ddiff.core.parallel import on_first
from ddiff.data import DataConfig, Target, Vocabulary, load_target
from ddiff.data.writers import write_samples
from ddiff.rates import Absorbing, Rate, Span
from ddiff.sampling import FREE, Sampler, Samples, draw, make_sampler
from ddiff.sampling.conditioning import Text, fixed_row
from ddiff.sampling.drawing import token_entropy
from ddiff.sampling.pictures import plot_trajectory
from ddiff.sampling.registry import describe_sampler
from ddiff.scores import Oracle, Score

MAX_TOKENS = 1 << 28  # in one call's samples


@dataclass
class Model:
    """A trained network or an oracle. `target`, `data` and `digest` record what it was trained on."""

    score: Score
    span: Span
    length: int
    vocabulary: Vocabulary
    target: Target | None = None
    data: DataConfig | None = None
    digest: str | None = None

    @property
    def rate(self) -> Rate:
        return self.score.rate

    @property
    def device(self) -> torch.device:
        return self.rate.device

    def to(self, device: Device = "auto", precision: str = "float32") -> "Model":
        """The model on this device. As with a module, the network itself moves."""
        where = resolve_device(device)
        return replace(self, score=replace(self.score.to(where), precision=resolve_precision(precision, where)))

    def adjusted(self, temperature: float = 1.0, top_p: float = 1.0, clamp: float | None = None) -> "Model":
        """The same network, with its score sharpened, truncated or clamped."""
        return replace(self, score=replace(self.score, temperature=temperature, top_p=top_p, clamp=clamp))

    def log_score(self, x: Tensor, t: Tensor) -> Tensor:
        """log s as [batch, d, states], for tokens [batch, d] and times [batch], before any scaling to R_t."""
        x, t = torch.as_tensor(x, device=self.device).long(), torch.as_tensor(t, device=self.device)
        require(x.ndim == 2 and t.shape in ((), (len(x),)), "x must be [batch, d], and t must be [batch].")
        require(((x >= 0) & (x < self.rate.states)).all(), f"Tokens must lie in 0 to {self.rate.states - 1}.")
        with self.score.frozen():
            return self.score.log_score(x, t.double().expand(len(x)))

    def sample(self, n: int = 1, steps: int | None = None, **options: Any) -> Tensor:
        """Tokens [n, d], on the CPU. The options are those of `ddiff.sample`."""
        return sample(self, n, steps=steps, **options).tokens

    def encode(self, text: str) -> list[int]:
        return self.vocabulary.encode(text)

    def decode(self, tokens: Tensor | Sequence[Sequence[int]]) -> list[str]:
        """Each row of tokens [n, d] as text, without padding."""
        return [self.vocabulary.decode(row) for row in torch.as_tensor(tokens, device="cpu").tolist()]


def oracle(
    target: Target | PathLike, rate: Rate | None = None, span: Span | None = None, device: Device = "cpu"
) -> Model:
    """A model whose score is the exact one of a known target. The default noise is absorbing."""
    target = target if isinstance(target, Target) else load_target(target)
    rate = rate or Absorbing(target.tokens)
    require(
        rate.tokens == target.tokens, f"The rate matrix has {rate.tokens} tokens, but the target has {target.tokens}."
    )
    score, vocabulary = Score(Oracle(target, rate), rate), Vocabulary.integers(target.tokens)
    return Model(score, span or Span.default(rate), target.length, vocabulary, target).to(device)


def _with_mask(model: Model, fixed: Tensor, given: Tensor, mask: Tensor | None) -> Tensor:
    given = torch.as_tensor(given, device="cpu")
    mask = given != FREE if mask is None else torch.as_tensor(mask, device="cpu").bool()
    for name, part in (("given", given), ("fixed", mask)):
        fits = part.shape in (fixed.shape, fixed.shape[1:], (1, model.length))
        require(fits, f"{name} must have shape {list(fixed.shape)} or [{model.length}], not {list(part.shape)}.")
    valid = (given >= 0) & (given < model.rate.tokens)
    require(
        not given.is_floating_point() and (valid | ~mask).all(),
        f"Fixed tokens must be integers below {model.rate.tokens}.",
    )
    return torch.where(mask, given.long(), fixed)


def _write(out: Path, model: Model, samples: Samples, facts: dict[str, Any]) -> None:
    write_samples(out, samples.tokens.numpy(), model.vocabulary)
    if samples.trajectory is not None and samples.times:
        with atomic(out / "trajectory.npz") as scratch:
            np.savez_compressed(scratch, tokens=samples.trajectory.numpy(), times=samples.times)
        plot_trajectory(out / "trajectory.png", samples.trajectory.numpy(), samples.times, model.rate)
    n, length = samples.tokens.shape
    write_json(
        out / "report.json",
        {"n": n, "length": length, "nfe": samples.nfe, "sample_entropy": token_entropy(samples.tokens), **facts},
    )


def sample(
    model: Model,
    n: int = 1,
    sampler: str | Sampler = "tau_leaping",
    *,
    prompt: Text | None = None,
    suffix: Text | None = None,
    template: str | None = None,
    hole: str = "_",
    given: Tensor | None = None,
    fixed: Tensor | None = None,
    denoise: bool = True,
    temperature: float | None = None,
    top_p: float | None = None,
    clamp: float | None = None,
    trajectory: bool = False,
    batch_size: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    **options: Any,
) -> Samples:
    """Draw n sequences. `options` go to the sampler: `steps`, `grid`, `multi_jump` and so on.

    `given` holds tokens, [d] or [n, d], that are kept wherever the mask `fixed` is true; without a mask,
    wherever they are not -1. Conditioning is exact for absorbing noise and a heuristic for other noise.
    """
    require_counts("", n=n)
    require(
        n * model.length <= MAX_TOKENS,
        f"n={n} samples of length {model.length} pass the limit of {MAX_TOKENS:,} tokens.",
    )
    require(fixed is None or given is not None, "A mask of fixed positions needs the tokens too: pass given.")
    chosen = make_sampler(sampler, **options)
    changes: dict[str, Any] = {"temperature": temperature, "top_p": top_p, "clamp": clamp}
    score = replace(model.score, **{key: value for key, value in changes.items() if value is not None})
    rows = fixed_row(model.vocabulary, model.length, prompt, suffix, template, hole).expand(n, -1)
    rows = rows if given is None else _with_mask(model, rows, given, fixed)
    samples = draw(score, chosen, model.span, rows, denoise, seed, batch_size, trajectory)
    if out is not None:
        heuristic = not model.rate.masked and bool((rows != FREE).any())
        notes = ["Conditioning is a heuristic for noise that is not absorbing."] * heuristic
        facts = {**describe_sampler(chosen, model.rate, model.span), "seed": seed, "notes": notes}
        on_first(lambda: _write(Path(out), model, samples, facts))
    return samples
