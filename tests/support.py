"""Shared by the tests: every configured rate and sampler, brute force, and a chi-square test."""

import itertools
import json
from functools import reduce
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.stats
import torch
from omegaconf import OmegaConf

import ddiff
from ddiff.cli.building import construct
from ddiff.data import Vocabulary
from ddiff.scores import Score

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
REFERENCE = FIXTURES / "reference"
RATES = sorted(path.stem for path in (ROOT / "configs" / "rate").glob("*.yaml"))
SAMPLERS = sorted(path.stem for path in (ROOT / "configs" / "sampler").glob("*.yaml"))
SMALL = ddiff.ModelConfig(blocks=1, width=16, heads=2, time_width=8)
QUICK = "model.blocks=1 model.width=16 model.heads=2 sampler.steps=4 train.batch_size=8 eval.effort=0.0002"


def make_rate(name, tokens=3):
    node = OmegaConf.to_container(OmegaConf.load(ROOT / "configs" / "rate" / f"{name}.yaml"))
    weights = torch.arange(2, 2 + tokens).double()
    supplied = {"tokens": 2 if name == "hypercube" else tokens, "stationary": weights / weights.sum()}
    supplied["path"] = REFERENCE / "custom_rate.csv"
    return construct("rate", node, **{key: lambda value=value: value for key, value in supplied.items()})


def configured_sampler(name, **options):
    target = OmegaConf.load(ROOT / "configs" / "sampler" / f"{name}.yaml")._target_
    return construct("sampler", {"_target_": target, **options}, tuple(options))


def random_chain(tokens, length, seed=0, concentration=1.0):
    random = np.random.default_rng(seed)
    laws = random.dirichlet([concentration] * tokens, tokens + 1)
    return ddiff.Markov(laws[0], laws[1:], length)


def random_model(rate, parameterization="posterior", length=3, scale=0.3, span=None, **changes):
    """A small transformer whose every weight is random, so that its score is arbitrary."""
    score = Score.transformer(
        ddiff.ModelConfig(**{**vars(SMALL), "parameterization": parameterization, **changes}), rate
    )
    generator = torch.Generator().manual_seed(1)
    with torch.no_grad():
        for parameter in score.network.parameters():
            parameter.copy_(scale * torch.randn(parameter.shape, generator=generator))
    return ddiff.Model(score, span or ddiff.Span(3.0, 0.02), length, Vocabulary.integers(rate.tokens))


def sequences(states, length):
    return np.array(list(itertools.product(range(states), repeat=length)))


def clean_law(target):
    """From the target's definition, with none of its methods."""
    x, facts = sequences(target.tokens, target.length), target.describe()
    if facts["kind"] == "markov":
        return np.array(facts["initial"])[x[:, 0]] * np.array(facts["transition"])[x[:, :-1], x[:, 1:]].prod(1)
    if facts["kind"] == "mixture":
        return facts["weights"] @ np.array(facts["components"])[:, np.arange(target.length), x].prod(-1)
    return np.array(facts["probabilities"])


def transition_matrix(rate, t):
    return scipy.linalg.expm(t * rate.matrix().numpy())


def noisy_law(target, rate, t):
    return reduce(np.kron, [transition_matrix(rate, t)[:, : rate.tokens]] * target.length) @ clean_law(target)


def p_value(tokens, law, states):
    """Chi-square of sequences against a law in lexicographic order. Rare cells are pooled."""
    tokens, law = np.asarray(tokens), np.asarray(law, dtype=float).clip(0)
    counts = np.bincount(np.ravel_multi_index(tokens.T, (states,) * tokens.shape[1]), minlength=len(law))
    expected = law / law.sum() * len(tokens)
    if counts[expected == 0].any():
        return 0.0
    order = np.argsort(expected)
    pooled = max((expected < 5).sum(), np.searchsorted(expected[order].cumsum(), 5) + 1)
    counts, expected = (np.append(part[order[pooled:]], part[order[:pooled]].sum()) for part in (counts, expected))
    return scipy.stats.chisquare(counts, expected).pvalue


def read_json(path):
    def refuse(name):
        raise ValueError(f"{name} is not strict JSON")

    return json.loads(Path(path).read_text(), parse_constant=refuse)


def read_lines(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def write_prose(path="prose.txt", words=700):
    random = np.random.default_rng(0)
    Path(path).write_text(" ".join(random.choice(["the", "cat", "sat", "on", "a", "mat.\n"], words)))
    return path
