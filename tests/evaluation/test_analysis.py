import math

import numpy as np
import pytest
import scipy.stats

import ddiff
from ddiff.rates.constants import geometry, structure
from tests.support import RATES, make_rate, transition_matrix


@pytest.mark.parametrize(
    ("rate", "gap", "rho"),
    [(ddiff.Hypercube(), 2, 4), (ddiff.Marginal([0.3, 0.7]), 1, 1.94386), (ddiff.Marginal([0.1, 0.9]), 1, 1.72024)],
)
def test_the_hypercubes(rate, gap, rho):
    report = ddiff.analyze(rate, length=7)
    assert (report["spectral_gap"], report["rho_estimate"]) == pytest.approx((gap, rho), abs=1e-5)


def test_the_lattices_have_their_closed_forms():
    path, ring = ddiff.analyze(ddiff.Lattice(10), 5), ddiff.analyze(ddiff.Lattice(10, ring=True))
    assert path["spectral_gap"] == pytest.approx(2 - 2 * math.cos(math.pi / 10))
    assert ring["spectral_gap"] == pytest.approx(2 - 2 * math.cos(2 * math.pi / 10))
    assert (path["conductance"], ring["conductance"]) == pytest.approx((1 / 9, 2 / 10))
    assert (path["C"], path["D_lower"], path["D_upper"]) == (1, 5, 10)


@pytest.mark.parametrize("name", RATES)
def test_every_bound_holds_and_the_mixing_times_are_true(name):
    rate = make_rate(name, 7)
    report = ddiff.analyze(rate, length=5, accuracy=0.02)

    def divergence(t):
        return scipy.stats.entropy(transition_matrix(rate, t)[:, : rate.tokens].clip(0), rate.prior(t)[:, None])

    assert 5 * divergence(report["mixing_time"]).max() == pytest.approx(0.02, rel=1e-5)
    assert report["mixing_time"] <= report["mixing_time_bound"] * (1 + 1e-6)
    variation = (
        np.abs(transition_matrix(rate, report["mixing_time_tv"]) - rate.stationary[:, None].numpy()).sum(0).max() / 2
    )
    assert variation == pytest.approx(0.02, rel=1e-5)
    assert (divergence(1.5) <= divergence(0.5) * math.exp(-report["rho_lower"]) * (1 + 1e-9)).all()
    if not rate.masked:
        assert report["rho_lower"] <= report["rho_estimate"] <= 2 * report["spectral_gap"] * (1 + 1e-9)
        assert report["cheeger_lower"] - 1e-9 <= report["conductance"] <= report["cheeger_upper"]
        assert report["mixing_time_tv"] <= report["mixing_time_tv_bound"]
    assert report["reversible"] == (name not in ("custom", "absorbing"))


@pytest.mark.parametrize("name", ["uniform", "marginal"])
def test_closed_forms_agree_with_the_matrix(name):
    rate = make_rate(name, 24)
    dense = ddiff.DenseRate(rate.matrix())
    for key in ("rho_estimate", "normalized_gap"):
        assert getattr(geometry(rate), key) == pytest.approx(getattr(geometry(dense), key), rel=1e-4)
    assert structure(rate).symmetric == structure(dense).symmetric


def test_50000_tokens_and_the_prescribed_steps():
    report = ddiff.analyze(ddiff.Uniform(50_000), 100, 0.1)
    T = math.log(100 * math.log(50_000) / 0.1)
    assert report["conductance"] == pytest.approx(25_000 / 49_999)
    assert report["tau_leaping"]["steps"] == pytest.approx(100**2 * T**2 / 0.1, rel=1e-3)
    assert report["uniformization"]["steps"] == pytest.approx(100 * T, rel=1e-3)


@pytest.mark.parametrize(("law", "gamma"), [([0.2, 0.8], 0), ([0.0, 1.0], 1)])
def test_gamma_is_one_only_where_the_target_has_a_hole(law, gamma):
    report = ddiff.analyze(ddiff.Uniform(2), target=ddiff.Table(law))
    assert report["gamma"] == pytest.approx(gamma, abs=0.01)
    t = np.geomspace(1e-7, 10, 801)
    rare = 0.5 + (law[0] - 0.5) * np.exp(-t)
    assert report["score_bound"] == pytest.approx(((1 - rare) / rare * np.minimum(1, t)).max(), rel=1e-6)
