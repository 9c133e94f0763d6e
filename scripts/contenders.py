"""What scripts/benchmark.py times. Each contender returns its work, and how many steps that work takes."""

import os
import resource
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from typing import Any

import torch
from torch import Tensor, nn

import ddiff
from ddiff.core.draws import stream, uniform
from ddiff.data import Vocabulary
from ddiff.sampling import Step, TauLeaping, Walk
from ddiff.scores import Score
from ddiff.training import TrainConfig
from ddiff.training.trainer import Trainer

os.environ["TQDM_DISABLE"] = "1"
TIMED_CALLS = 250  # of uniformization, whose calls all cost the same
Work = tuple[Callable[[], Any], int]


@dataclass(frozen=True)
class Case:
    """A peer's steps all cost the same, so it runs `peer_steps` of them. ddiff's do not, so it runs the whole
    grid, or for a large model `part` steps spread evenly over it."""

    job: str = "sample"
    noise: str = "absorbing"
    size: str = "mini"
    tokens: int = 50_257
    length: int = 256
    batch: int = 4
    steps: int = 128
    peer_steps: int = 2
    part: int = 0

    def __str__(self) -> str:
        shape = f"{self.tokens:,} tokens, length {self.length}, batch {self.batch}"
        return f"{self.job}, {self.noise}: model={self.size}, {shape}"

    def model(self, device: torch.device, parameterization: str = "posterior") -> ddiff.Model:
        rate = (ddiff.Absorbing if self.noise == "absorbing" else ddiff.Uniform)(self.tokens)
        score = Score.transformer(ddiff.ModelConfig.sized(self.size, parameterization=parameterization), rate)
        for parameter in score.network.parameters():
            if not parameter.any():
                nn.init.normal_(parameter, std=0.02)
        return ddiff.Model(score, ddiff.Span.default(rate), self.length, Vocabulary.integers(self.tokens)).to(device)

    def clean(self, device: torch.device) -> Tensor:
        return torch.randint(self.tokens, (self.batch, self.length), device=device)


def peak_megabytes(device: str) -> float:
    """So far. On a CPU, of the whole process."""
    if device != "cpu":
        return torch.cuda.max_memory_allocated() / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def _training(network: nn.Module, loss: Callable[[], Tensor]) -> Work:
    """The same chores as in ddiff's step: clipping, fused AdamW, and a moving average."""
    parameters = list(network.train().parameters())
    optimizer = torch.optim.AdamW(parameters, 1e-4, fused=True)
    average = [p.detach().clone() for p in parameters]

    def step() -> None:
        loss().backward()
        nn.utils.clip_grad_norm_(parameters, 1.0)
        optimizer.step()
        optimizer.zero_grad()
        torch._foreach_lerp_(average, [p.detach() for p in parameters], 1e-4)

    return step, 1


def _uniformization_calls(case: Case, model: ddiff.Model, most: int | None = TIMED_CALLS) -> tuple[list[int], str]:
    """The batch size of each trunk call in one run, and a note of its evaluations and jumps."""
    x = torch.multinomial(model.rate.prior(model.span.T), case.batch * case.length, True).view(case.batch, -1)
    walk, jumps = Walk(model.score, x, x >= 0, stream(0, device=model.device)), 0
    calls: list[int] = []
    before = x.clone()
    with model.score.frozen():
        for _ in islice(ddiff.sampling.Uniformization().run(walk, model.span), most):
            calls.append(walk.evaluations - sum(calls))
            jumps, before = jumps + int((walk.x != before).sum()), walk.x.clone()
    return calls, f"{sum(calls) / case.batch:.0f} evaluations and {jumps / case.batch:.0f} jumps a sequence"


def ours(case: Case, device: torch.device) -> Work:
    model = case.model(device)
    if case.job == "train":
        data = ddiff.Corpus(torch.randint(case.tokens, (400, case.length)), case.tokens)
        config = TrainConfig(batch_size=case.batch, precision="float32")
        return Trainer(model, data, config, ddiff.OptimConfig("adamw"), 0).advance, 1
    if case.job == "uniformization":
        counts = _uniformization_calls(case, replace(case, size="micro").model(device), None)[1]
        return lambda: _uniformization_calls(case, model) and counts, 1
    if not case.part:
        return (
            lambda: f"{ddiff.sample(model, case.batch, steps=case.steps).nfe:.0f} evaluations a sequence",
            case.steps,
        )
    sampler = TauLeaping(case.steps)
    generator = stream(0, device=device)
    every = case.steps // case.part

    def some_steps() -> str:
        evaluations = 0
        for t, t_next in list(pairwise(sampler.times(model.rate, model.span)))[every // 2 :: every]:
            x = model.rate.at(t).draw(case.clean(device), uniform((case.batch, case.length), generator))
            walk = Walk(model.score, x, x >= 0, generator)
            with model.score.frozen():
                sampler.step(walk, Step(model.rate, t, t_next))
            evaluations += walk.evaluations
        return f"the trunk ran in {evaluations} of {case.part} steps"

    return some_steps, case.part


def trunk(case: Case, device: torch.device) -> Work:
    score, x, t = case.model(device).score, case.clean(device), torch.ones(case.batch, device=device)
    if case.job == "train":
        return lambda: score.features(x, t).square().mean().backward(), 1
    count = case.peer_steps if case.part else 32
    exact = case.job == "uniformization"
    # The candidates do not depend on the network, so a small one finds their batch sizes.
    calls = _uniformization_calls(case, replace(case, size="micro").model(device))[0] if exact else [case.batch] * count

    def run() -> None:
        with score.frozen():
            for size in calls:
                score.features(x[:size], t[:size])

    return run, 1 if exact else count


class _Adapter(nn.Module):
    def __init__(self, network: nn.Module, call: Callable[..., Tensor]) -> None:
        super().__init__()
        self.network, self.call = network, call

    def forward(self, *arguments: Any, **named: Any) -> Tensor:
        return self.call(*arguments, **named)


def d3_dna(case: Case, device: torch.device) -> Work:
    from d3_dna.models import diffusion

    network = case.model(device, "direct").score.network
    graph = (diffusion.Absorbing if case.noise == "absorbing" else diffusion.Uniform)(case.tokens)
    noise = diffusion.GeometricNoise(1e-3, 12).to(device)
    if case.job == "train":

        def loss() -> Tensor:
            x0, (sigma, slope) = case.clean(device), noise(torch.rand(case.batch, device=device))
            x = graph.sample_transition(x0, sigma[:, None])
            return (slope[:, None] * graph.score_entropy(network(x, sigma), sigma[:, None], x, x0)).mean()

        return _training(network, loss)
    shape = (case.batch, case.length)
    sampler = diffusion.get_pc_sampler(
        graph, noise, shape, "euler", case.peer_steps, False, device=device, dtype=torch.float32
    )
    adapter = _Adapter(network, lambda x, labels, train, sigma: network(x, sigma))
    return lambda: sampler(adapter, None), case.peer_steps


def flow_matching(case: Case, device: torch.device) -> Work:
    from flow_matching.loss import MixturePathGeneralizedKL
    from flow_matching.path import MixtureDiscreteProbPath
    from flow_matching.path.scheduler import PolynomialConvexScheduler
    from flow_matching.solver import MixtureDiscreteEulerSolver

    model, path = case.model(device, "direct"), MixtureDiscreteProbPath(PolynomialConvexScheduler(1.0))
    network = model.score.network

    def source() -> Tensor:
        return torch.full_like(case.clean(device), case.tokens) if model.rate.masked else case.clean(device)

    if case.job == "train":

        def loss() -> Tensor:
            drawn = path.sample(source(), case.clean(device), 0.999 * torch.rand(case.batch, device=device))
            return MixturePathGeneralizedKL(path)(network(drawn.x_t, drawn.t), drawn.x_1, drawn.x_t, drawn.t)

        return _training(network, loss)
    solver = MixtureDiscreteEulerSolver(
        _Adapter(network.eval(), lambda x, t: network(x, t).softmax(-1)), path, model.rate.states
    )
    return lambda: solver.sample(source(), 1 / case.peer_steps), case.peer_steps


CONTENDERS = {"ddiff": ours, "trunk": trunk, "d3-dna": d3_dna, "flow_matching": flow_matching}
PEERS = {"d3-dna": "d3_dna", "flow_matching": "flow_matching"}
