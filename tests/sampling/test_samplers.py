"""One suite over every rate and sampler in configs/: a new one is tested by being added there."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import scipy.stats
import torch

import ddiff
from ddiff.evaluation.exact import Enumeration
from ddiff.sampling import Analytic, Jump, KernelSampler, Step, TauLeaping, Trapezoidal, Uniformization
from ddiff.sampling.grids import named_grid
from ddiff.sampling.moves import SummedJumps
from ddiff.scores import Flow
from ddiff.scores.table import ScoreTable
from tests.support import (
    RATES,
    SAMPLERS,
    clean_law,
    configured_sampler,
    make_rate,
    noisy_law,
    p_value,
    random_chain,
    random_model,
)

KERNELS = [name for name in SAMPLERS if isinstance(configured_sampler(name), KernelSampler)]


def exact_law(model, target, sampler):
    report = ddiff.Report("exact", model.length, "", None, model.span.T, model.span.delta)
    times = [model.span.T, model.span.delta] if sampler.exact else sampler.times(model.rate, model.span)
    with model.score.frozen():
        return Enumeration(model.score, target).fill(report, sampler, times), report


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.parametrize("parameterization", ["posterior", "direct"])
def test_draws_follow_the_law_that_the_budget_describes(rate, name, parameterization):
    model = random_model(make_rate(rate), parameterization, length=2, scale=0.5, span=ddiff.Span(2.0, 0.1))
    sampler = configured_sampler(name, steps=5)
    law, report = exact_law(model, random_chain(model.rate.tokens, 2), sampler)
    assert law.sum().item() == pytest.approx(1, abs=1e-6)
    assert report.bound is None or report.kl <= report.bound + 1e-9
    assert p_value(model.sample(6000, sampler=sampler, denoise=False), law, model.rate.states) > 1e-4


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("parameterization", ["posterior", "direct"])
@pytest.mark.parametrize("clamp", [None, 2.0])
def test_the_move_bound_holds_for_wild_scores(rate, name, parameterization, clamp):
    score = replace(random_model(make_rate(rate, 6), parameterization).score, clamp=clamp)
    sampler = configured_sampler(name)
    x = torch.arange(600) % score.rate.states
    logits = torch.randn(600, score.network.head.out_features).double() * torch.logspace(-1, 1.5, 600)[:, None]
    for t, t_next in [(5.0, 4.9), (3.0, 0.1), (0.1, 0.09), (0.01, 0.0)]:
        step = Step(score.rate, t, t_next)
        move = sampler.kernel(score.local(logits, x, step.P), step)
        assert (move.chance <= sampler.move_bound(score, x, step) + 1e-9).all()
        torch.testing.assert_close(move.law().sum(-1), torch.ones(600).double())


@pytest.mark.parametrize("rate", ["uniform", "absorbing"])
@pytest.mark.parametrize("name", KERNELS)
def test_thinning_changes_no_draw_and_spares_the_head(rate, name):
    model, rows = random_model(make_rate(rate, 9), length=12, span=ddiff.Span(6.0, 1e-3)), []
    model.score.network.head.register_forward_hook(lambda module, inputs, output: rows.append(len(output)))
    thinned, dense = configured_sampler(name, steps=200), configured_sampler(name, steps=200)
    dense.move_bound = lambda *arguments: KernelSampler.move_bound(dense, *arguments)
    fast = model.sample(8, sampler=thinned)
    assert sum(rows) / (8 * 12) <= (1 if rate == "absorbing" else 15)
    assert fast.equal(model.sample(8, sampler=dense))


@pytest.mark.parametrize("rate", ["uniform", "absorbing"])
def test_each_sampler_has_its_order(rate):
    target = ddiff.Markov([0.5, 0.3, 0.2], [[0.7, 0.2, 0.1], [0.05, 0.15, 0.8], [0.5, 0.4, 0.1]], 2)
    model = ddiff.oracle(target, make_rate(rate), ddiff.Span(14.0, 0.01))

    def kl(name, steps):
        sampler, table = configured_sampler(name, steps=steps, grid="paper"), ScoreTable(model.score, 2)
        law = torch.kron(*[model.rate.prior(model.span.T)] * 2)
        for pair in pairwise(sampler.times(model.rate, model.span)):
            law = sampler.push(table, law, Step(model.rate, *pair))
        return scipy.stats.entropy(noisy_law(target, model.rate, model.span.delta), law)

    for name in ("tau_leaping", "euler", "analytic"):
        assert np.log2(kl(name, 96) / kl(name, 192)) == pytest.approx(2, abs=0.2)
    for evaluations in (64, 128):
        assert kl("trapezoidal", evaluations // 2) < kl("tau_leaping", evaluations) / 3


def test_summed_jumps_have_the_law_of_algorithm_1():
    means, x = np.array([0.7, 1.3, 0.0, 0.4, 2.0]), 2
    counts = np.stack(np.meshgrid(*[np.arange(22 if mean else 1) for mean in means]), -1).reshape(-1, 5)
    ends = np.clip(x + counts @ (np.arange(5) - x), 0, 4)
    expected = np.bincount(ends, scipy.stats.poisson.pmf(counts, means).prod(1))
    move = SummedJumps(torch.tensor([x]), Flow(torch.tensor([means.sum()]), torch.tensor(means)[None]), 1.0)
    np.testing.assert_allclose(move.law()[0], expected, atol=1e-12)


def test_the_trapezoidal_step_is_its_definition():
    target, rate, theta, (t, h) = random_chain(3, 1), make_rate("custom"), 0.4, (1.0, 0.6)
    model = ddiff.oracle(target, rate, ddiff.Span(t, t - h))
    jumps = rate.matrix() - rate.matrix().diag().diag()
    mu, mu_star = (
        model.log_score(torch.arange(3)[:, None], torch.tensor(at))[:, 0].exp() * jumps for at in (t, t - theta * h)
    )

    def leap(x, rates, time):
        stay = torch.exp(-time * rates.sum())
        return (1 - stay) * rates / rates.sum().clamp(min=1e-30) + stay * (torch.arange(3) == x)

    a1, expected = 1 / (2 * theta * (1 - theta)), 0
    for x in range(3):
        for middle, chance in enumerate(leap(x, mu[x], theta * h)):
            rates = (a1 * mu_star[middle] - (a1 - 1) * mu[x]).clamp(min=0)
            expected = expected + rate.stationary[x] * chance * leap(middle, rates, (1 - theta) * h)
    torch.testing.assert_close(exact_law(model, target, Trapezoidal(steps=1, theta=theta))[0], expected)


@pytest.mark.parametrize("parameterization", ["posterior", "direct"])
def test_uniformization_costs_what_the_bound_says(parameterization):
    span = ddiff.Span(8.0, 1e-3)
    assert (
        ddiff.sample(random_model(ddiff.Absorbing(9), parameterization, 6, span=span), 300, "uniformization").nfe <= 6
    )
    drawn = ddiff.sample(
        random_model(ddiff.Uniform(9), parameterization, 6, span=span), 300, "uniformization", denoise=False
    )
    assert drawn.nfe == pytest.approx(6 * (np.log(np.expm1(8) / np.expm1(1e-3)) - 8 / 9), rel=0.02)


@pytest.mark.parametrize("rate", RATES)
def test_a_true_score_and_the_denoising_step_give_the_data(rate):
    rate = make_rate(rate)
    target = random_chain(rate.tokens, 2)
    tokens = ddiff.oracle(target, rate, ddiff.Span.default(rate, delta=0.01)).sample(8000, sampler="uniformization")
    assert p_value(tokens, clean_law(target), rate.tokens) > 1e-4


def test_a_rate_above_its_bound_or_not_a_number_is_an_error():
    class Hasty(Analytic):
        def kernel(self, local, step):
            return Jump(local.x, local.rates, -50 * local.rates.total)

    model = random_model(ddiff.Uniform(3))
    with pytest.raises(ddiff.DdiffError, match="exceeded its bound"):
        model.sample(20, sampler=Hasty())
    model.score.network.head.bias.data[0] = torch.nan
    for name in SAMPLERS:
        with pytest.raises(ddiff.DdiffError, match="not a number"):
            model.sample(20, sampler=configured_sampler(name, steps=4), denoise=False)


def test_what_a_sampler_cannot_do_is_refused():
    with pytest.raises(ddiff.DdiffError, match="mask"):
        random_model(ddiff.Absorbing(3)).sample(sampler=TauLeaping(multi_jump="sum"))
    with pytest.raises(ddiff.DdiffError, match="delta above 0"):
        random_model(ddiff.Uniform(3), span=ddiff.Span(1, 0)).sample(sampler=Uniformization())


@pytest.mark.parametrize("name", SAMPLERS)
def test_no_mask_is_left_even_at_delta_zero(name):
    model = random_model(ddiff.Absorbing(3), span=ddiff.Span(3, 0))
    assert (
        model.sample(
            200, sampler=configured_sampler(name, steps=3, grid="linear"), clamp=0.5 if name == "euler" else None
        ).max()
        == 2
    )


def test_grids_are_even_on_their_clocks():
    span, rate = ddiff.Span(5.0, 0.01), ddiff.Uniform(3)
    clocks = {"paper": lambda t: np.where(t < 1, np.log(t), t - 1), "geometric": np.log, "linear": np.array}
    for name, clock in {**clocks, "loglinear": lambda t: np.exp(-t)}.items():
        times = named_grid(name, rate, span, 10)
        assert (len(times), times[0], times[-1]) == (11, 5.0, 0.01)
        assert np.ptp(np.diff(clock(np.array(times)))) < 1e-12
    times = np.array(named_grid("paper", rate, ddiff.Span(5.0, 0), 10, eta=0.5))
    assert np.ptp(np.diff(np.where(times < 1, 2 * (np.sqrt(times) - 1), times - 1))) < 1e-12
    ratios = [(t - end) / min(1, end) for t, end in pairwise(named_grid("paper", rate, span, 1, kappa=0.1))]
    assert 0.098 < max(ratios) <= 0.1
