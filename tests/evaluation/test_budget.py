import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
import torch

import ddiff
from ddiff.data import KnownData, counting_chain
from ddiff.evaluation import workload
from ddiff.evaluation.budget import Evaluation
from ddiff.evaluation.likelihood import likelihood_bound
from ddiff.evaluation.tables import budget_table
from ddiff.rates.time import CLOCKS
from ddiff.sampling import Analytic, Step, TauLeaping
from ddiff.scores.table import ScoreTable
from tests.sampling.test_samplers import exact_law
from tests.support import (
    RATES,
    REFERENCE,
    SAMPLERS,
    clean_law,
    configured_sampler,
    make_rate,
    random_chain,
    random_model,
    read_json,
    sequences,
)

TARGET = ddiff.load_target(REFERENCE / "target.json")


def wrong_model(rate):
    return ddiff.oracle(REFERENCE / "wrong.json", make_rate(rate), ddiff.Span(4.0, 0.01))


def honest(errors_in_stderrs):
    """Standard normal, as far as this many seeds can tell."""
    z = np.array(errors_in_stderrs)
    return abs(z.mean()) < 3.5 / len(z) ** 0.5 and 0.6 < z.std() < 1.45


@pytest.mark.parametrize("seed", range(30))
def test_kl_is_at_most_the_bound(seed):
    random = np.random.default_rng(seed)
    tokens, length = int(random.integers(2, 5)), int(random.integers(1, 4))
    rate = (
        ddiff.DenseRate(random.gamma(1, 1, (tokens, tokens)) * (1 - np.eye(tokens)))
        if seed % 2
        else make_rate(random.choice(RATES), tokens)
    )
    target = random_chain(rate.tokens, length, seed, concentration=0.5)
    model = (
        ddiff.oracle(random_chain(rate.tokens, length, seed + 1), rate)
        if seed % 3
        else random_model(rate, "direct", length)
    )
    grid = sorted(np.exp(random.uniform(-5, 2, random.integers(2, 9))).tolist())
    name = random.choice(["tau_leaping", "euler", "analytic", "uniformization"])
    report = Evaluation(model, KnownData(target)).terms(configured_sampler(name, grid=grid))
    assert 0 <= report.kl <= report.bound + 1e-8
    assert report.bound == pytest.approx(report.truncation + report.approximation + report.discretization)


@pytest.mark.parametrize("rate", ["uniform", "absorbing"])
@pytest.mark.parametrize("method", ["monte_carlo", "data"])
def test_error_bars_are_honest(rate, method):
    model, data, sampler = wrong_model(rate), KnownData(TARGET), TauLeaping(steps=8)
    exact = Evaluation(model, data, draws=0).report(sampler)
    reports = [Evaluation(model, data, method, 1e-6, 1000, 0, seed).report(sampler) for seed in range(30)]
    for key in reports[0].stderr:
        assert honest([(getattr(report, key) - getattr(exact, key)) / report.stderr[key] for report in reports]), key


@pytest.mark.parametrize("method", ["monte_carlo", "data"])
def test_scoring_some_steps_and_positions_stays_unbiased(method, monkeypatch):
    target, rate, sampler = random_chain(2, 10), ddiff.Uniform(2), Analytic(steps=8)
    model, data = ddiff.oracle(random_chain(2, 10, seed=1), rate), KnownData(target)
    exact = Evaluation(model, data, "exact").terms(sampler).discretization
    monkeypatch.setattr(workload, "SCORED_ENTRIES", 1)
    monkeypatch.setattr(workload.Workload, "paths", lambda *arguments: (24_000, 3))
    report = Evaluation(model, data, method).terms(sampler)
    assert abs(report.discretization - exact) < 4 * report.stderr["discretization"] < 0.3 * exact


@pytest.mark.parametrize("rate", ["uniform", "absorbing"])
def test_a_few_long_paths_give_both_methods_the_same_sharp_answer(rate):
    model = ddiff.oracle(counting_chain(8, 64), make_rate(rate, 8))
    truth, data = (
        Evaluation(model, KnownData(model.target), method, samples=64).terms(Analytic(steps=8))
        for method in ("monte_carlo", "data")
    )
    errors = [report.stderr["discretization"] for report in (truth, data)]
    assert abs(truth.discretization - data.discretization) < 4 * math.hypot(*errors)
    assert errors[0] < 0.05 * truth.bound and errors[1] < 0.15 * truth.bound


def test_the_data_method_needs_no_posterior():
    model, sampler = random_model(ddiff.Uniform(3), "direct"), TauLeaping(steps=4)
    exact, report = (Evaluation(model, KnownData(TARGET), method).terms(sampler) for method in ("exact", "data"))
    assert abs(report.discretization - exact.discretization) < 4 * report.stderr["discretization"] < 0.3 * exact.bound


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("parameterization", ["posterior", "direct"])
def test_the_likelihood_bound_is_at_least_the_exact_value(rate, parameterization):
    model = random_model(make_rate(rate), parameterization, length=2)
    target, states = random_chain(model.rate.tokens, 2), model.rate.states
    law, _ = exact_law(model, target, configured_sampler("uniformization"))
    with model.score.frozen():
        final = Analytic().push(ScoreTable(model.score, 2), law, Step(model.rate, model.span.delta, 0.0))
    clean = np.ravel_multi_index(sequences(model.rate.tokens, 2).T, (states, states))
    exact = -clean_law(target) @ final[clean].log2().numpy() / 2
    report = ddiff.evaluate(model, target, steps=2, draws=0, effort=0.002)
    assert exact - 4 * report.stderr["bits_per_token"] <= report.bits_per_token


@pytest.mark.parametrize("rate", ["uniform", "absorbing"])
@pytest.mark.parametrize("schedule", CLOCKS)
def test_every_schedule_estimates_the_entropy_with_a_true_score(rate, schedule):
    model = ddiff.oracle(TARGET, make_rate(rate))
    nats, error = likelihood_bound(model.score, model.span, KnownData(TARGET).held_out(60_000, 0), density=schedule)
    assert abs(nats - scipy.stats.entropy(clean_law(TARGET))) < 4 * error < 0.2


def test_the_empirical_kl_measures_the_kl_and_knows_its_floor():
    reports = [ddiff.evaluate(wrong_model("uniform"), TARGET, steps=4, draws=3000, seed=seed) for seed in range(20)]
    assert honest([(report.empirical_kl - report.kl) / report.stderr["empirical_kl"] for report in reports])
    perfect = ddiff.evaluate(ddiff.oracle(TARGET), sampler="uniformization", draws=3000)
    assert perfect.window == 3 and abs(perfect.empirical_kl) < 2 * perfect.noise_floor < 0.02


def test_a_long_target_is_estimated_and_its_windows_give_a_lower_bound():
    report = ddiff.evaluate(
        ddiff.oracle(random_chain(4, 40, concentration=0.3)), sampler="analytic", steps=2, effort=0.01
    )
    assert report.method == "monte_carlo" and 1 < report.window < 40
    assert report.noise_floor < report.empirical_kl < report.bound


@pytest.mark.parametrize(
    ("rate", "name", "cause"),
    [("lattice", "tau_leaping", "never moves token"), ("uniform", "euler", "never lets token")],
)
@pytest.mark.parametrize("method", ["exact", "monte_carlo", "data"])
def test_a_forbidden_move_makes_the_bound_infinite_and_is_named(rate, name, cause, method, tmp_path):
    ddiff.evaluate(
        wrong_model(rate), TARGET, name, steps=2, multi_jump="first", method=method, effort=1e-3, out=tmp_path
    )
    report = read_json("report.json")
    assert report["bound"] is None and "discretization" in report["infinite"]
    assert any(cause in note for note in report["notes"]) and "infinite" in report["verdict"]


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.parametrize("method", ["exact", "monte_carlo", pytest.param("data", marks=pytest.mark.figures)])
def test_every_null_has_a_note(name, method, tmp_path):
    report = ddiff.evaluate(
        wrong_model("absorbing"), TARGET, configured_sampler(name, steps=4), method=method, effort=1e-3, out=tmp_path
    )
    for key in ("truncation", "approximation", "discretization", "bound", "kl", "empirical_kl"):
        assert getattr(report, key) is not None or any(key in note for note in report.notes), key
    assert budget_table([report]).endswith(report.verdict) and (tmp_path / "budget.png").exists()


def test_the_verdict_names_the_largest_term_and_its_setting():
    true = ddiff.oracle(TARGET)
    cases = {
        "truncation.*time.T": (replace(true, span=ddiff.Span(0.3, 0.01)), 64),
        "approximation.*train.steps": (wrong_model("absorbing"), 64),
        "discretization.*sampler.steps": (true, 2),
    }
    for pattern, (model, steps) in cases.items():
        verdict = ddiff.evaluate(model, TARGET, "analytic", steps=steps, draws=0).verdict
        assert all(part in verdict for part in pattern.split(".*"))


def test_draws_far_beyond_the_work_are_taken_only_on_request(monkeypatch):
    monkeypatch.setattr(workload, "WORK", 1e3)
    unasked, asked = (ddiff.evaluate(ddiff.oracle(TARGET), steps=2, draws=draws) for draws in (None, 4))
    assert unasked.empirical_kl is None and any("eval.draws" in note for note in unasked.notes)
    assert asked.draws == 4


def test_the_papers_orders():
    report = ddiff.evaluate(ddiff.oracle(random_chain(2, 3), ddiff.Hypercube()), grid=[2.0, 1.0, 0.5], draws=0)
    assert report.theory["truncation"] == pytest.approx(math.exp(-4 * 2) * 3 * math.log(2))
    assert report.theory["discretization"] == pytest.approx(9 * 1.0 * (2 + math.log(0.5) ** 2))
    assert report.theory["assumptions_hold"]
    assert any("symmetric" in note for note in ddiff.evaluate(wrong_model("custom"), steps=2, draws=0).notes)


def test_bits_are_also_given_per_real_token(tmp_path):
    (tmp_path / "names").write_text("ab\nba\n" * 40)
    data = ddiff.load_data("lines", "names", length=8)
    report = ddiff.evaluate(random_model(ddiff.Absorbing(3), length=8), data, steps=2, effort=1e-4)
    assert report.bits_per_real_token == pytest.approx(4 * report.bits_per_token)


def test_an_untrained_model_costs_log_s_at_50000_tokens():
    model = random_model(ddiff.Absorbing(50_000), length=8, scale=0.0, span=ddiff.Span(12.0))
    data = ddiff.Corpus(torch.randint(50_000, (100, 8)), 50_000)
    report = ddiff.evaluate(model, data, "analytic", steps=1, samples=100, draws=0, effort=0.001)
    assert abs(report.bits_per_token - math.log2(50_000)) < 4 * report.stderr["bits_per_token"] < 5
