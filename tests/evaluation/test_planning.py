import itertools

import numpy as np
import pytest

import ddiff
from ddiff.evaluation import routes
from tests.support import REFERENCE, random_chain

TARGET = ddiff.load_target(REFERENCE / "target.json")
MODEL = ddiff.oracle(TARGET, ddiff.Uniform(3), ddiff.Span(20.0, 1e-4))


def exact(grid, steps=None):
    return ddiff.evaluate(MODEL, sampler="analytic", grid=grid, steps=steps, draws=0)


def test_the_route_is_the_cheapest_of_all():
    cost = np.where(np.tri(9), np.inf, np.random.default_rng(0).random((9, 9)))
    every = [[0, *inner, 8] for inner in itertools.combinations(range(1, 8), 3)]
    assert routes.cheapest_route(cost, 4) == min(every, key=lambda route: cost[route[:-1], route[1:]].sum())


@pytest.mark.parametrize(("steps", "method"), [(8, "exact"), (40, "exact"), (16, "data")])
def test_a_plan_halves_the_kl_of_the_geometric_grid(steps, method, tmp_path):
    plan = ddiff.plan(
        MODEL, sampler="analytic", steps=steps, grid="geometric", method=method, samples=1000, out=tmp_path
    )
    planned, geometric = exact(str(tmp_path / "plan.json")), exact("geometric", steps)
    assert planned.steps == steps and planned.kl < geometric.kl / 2
    assert abs(plan.gain - (geometric.bound - planned.bound)) <= 4 * plan.stderr["gain"] + 1e-9


def test_the_default_is_kept_where_no_grid_is_better(few_candidates):
    plan = ddiff.plan(ddiff.oracle(random_chain(3, 1)), sampler="analytic", steps=4)
    assert plan.kept_default and plan.grid == plan.default["grid"]


def test_the_fewest_steps_for_a_tolerance_and_the_cost_of_uniformization(few_candidates):
    plan = ddiff.plan(MODEL, sampler="analytic", tolerance=0.04)
    fewer = ddiff.plan(MODEL, sampler="analytic", steps=plan.steps - 1)
    assert exact(plan.grid).discretization <= 0.04 < fewer.discretization
    drawn = ddiff.sample(MODEL, 2000, "uniformization", denoise=False)
    assert plan.uniformization_nfe == pytest.approx(drawn.nfe, rel=0.02)
