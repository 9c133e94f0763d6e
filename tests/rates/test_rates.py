import mpmath
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch

import ddiff
from ddiff.core.draws import stream, uniform
from ddiff.rates.time import CLOCKS, schedule
from tests.support import RATES, make_rate, p_value, transition_matrix

every_rate = pytest.mark.parametrize("name", RATES)


def test_the_matrices_are_the_defined_ones():
    def jumps(rate):
        return (rate.matrix() - rate.matrix().diag().diag()).tolist()

    assert jumps(ddiff.Uniform(2)) == [[0, 0.5], [0.5, 0]]
    assert jumps(ddiff.Hypercube()) == [[0, 1], [1, 0]]
    assert jumps(ddiff.Marginal([0.25, 0.75])) == [[0, 0.25], [0.75, 0]]
    assert jumps(ddiff.Absorbing(2)) == [[0, 0, 0], [0, 0, 0], [1, 1, 0]]
    assert jumps(ddiff.Lattice(4))[0] == [0, 1, 0, 0]
    assert jumps(ddiff.Lattice(4, ring=True))[0] == [0, 1, 0, 1]
    near, far = jumps(ddiff.Gaussian(4, bandwidth=2))[0][1:3]
    assert far / near == pytest.approx(np.exp(-3 / 8))


@every_rate
@pytest.mark.parametrize("t", [1e-4, 0.3, 7.0, 500.0])
def test_a_transition_is_the_matrix_exponential(name, t):
    rate = make_rate(name, 5)
    expected, x = torch.tensor(transition_matrix(rate, t)), torch.arange(rate.states)
    w = torch.rand(rate.states, rate.tokens).double().softmax(-1)
    for P in (rate.at(t), rate.at(torch.full((rate.states,), t, dtype=torch.float64))):
        torch.testing.assert_close(P.row(x), expected)
        torch.testing.assert_close(P.column(x), expected.T)
        torch.testing.assert_close(P.apply(w), w @ expected[:, : rate.tokens].T)
        if t < 1:
            torch.testing.assert_close(P.invert(expected.T), torch.eye(rate.states).double())
    torch.testing.assert_close(rate.matrix() @ rate.stationary, 0 * rate.stationary)
    divergence = scipy.stats.entropy(expected[:, : rate.tokens].clamp(min=0), rate.prior(t)[:, None])
    np.testing.assert_allclose(rate.prior_divergence(t), divergence, atol=1e-10)


@every_rate
def test_noise_is_drawn_from_the_transition(name):
    rate = make_rate(name)
    x = rate.at(0.6).draw(torch.ones(20_000, dtype=torch.long), uniform((20_000,), stream(0)))
    assert p_value(x[:, None], transition_matrix(rate, 0.6)[:, 1], rate.states) > 1e-3


@every_rate
@pytest.mark.parametrize("t", [0.01, 0.5, 4.0])
def test_the_rate_bound_is_the_largest_reverse_rate(name, t):
    rate = make_rate(name, 5)
    Q, P = rate.matrix().numpy(), transition_matrix(rate, t)[:, : rate.tokens]
    expected = np.where(P > 0, (Q - np.diag(Q.diagonal())) @ P / np.maximum(P, 1e-300), 0).max(1)
    np.testing.assert_allclose(rate.at(t).rate_bound(torch.arange(rate.states)), expected, rtol=1e-6)


@every_rate
def test_the_envelope_holds_throughout_and_its_clock_runs_at_its_rate(name):
    rate = make_rate(name, 6)
    envelope, x = rate.envelope(5.0, 1e-3), torch.arange(rate.states)[:, None]
    t = torch.tensor(np.geomspace(1e-3, 5, 4000))
    assert (envelope.rate(x, t) >= rate.at(t).rate_bound(x) * (1 - 1e-12)).all()
    last = torch.full((5000,), rate.states - 1)
    events = envelope.next_event(last, t[-1], stream(0)).clamp(min=1e-3)
    integral = scipy.integrate.cumulative_trapezoid(envelope.rate(x, t)[-1], t, initial=0)
    assert scipy.stats.kstest(integral[-1] - np.interp(events, t, integral), "expon").pvalue > 1e-3


def test_far_entries_keep_their_digits_at_256_tokens():
    """Away from its ends the lattice is the random walk on the integers, whose law is a Bessel function."""
    rate = ddiff.Lattice(256)
    for P in (rate.at(1e-4), rate.at(torch.tensor(1e-4, dtype=torch.float64))):
        column = P.column(torch.tensor(128))
        for distance in (0, 1, 5, 20, 50):
            exact = mpmath.exp(-2e-4) * mpmath.besseli(distance, 2e-4)
            assert column[128 + distance].item() / float(exact) == pytest.approx(1, rel=1e-8)
        assert P.rate_bound(torch.arange(256)).isfinite().all()


def test_a_narrow_gaussian_matches_high_precision_arithmetic():
    rate = ddiff.Gaussian(16, bandwidth=0.6)
    with mpmath.workdps(150):
        exact = np.array(mpmath.expm(mpmath.matrix(rate.matrix().tolist()) * 1e-4).tolist(), dtype=float)
    np.testing.assert_allclose(rate.at(1e-4).P, exact, rtol=1e-9)


@every_rate
def test_the_default_horizon_leaves_little_truncation(name):
    rate = make_rate(name, 20)
    assert 1e-6 < rate.prior_divergence(rate.default_horizon()).max() < 3e-5


@pytest.mark.parametrize("name", CLOCKS)
def test_every_schedule_integrates_the_same(name):
    t, weight = schedule(name, ddiff.Hypercube(), ddiff.Span(3, 0.01))((torch.arange(100_000).double() + 0.5) / 100_000)
    assert (weight * torch.exp(-3 * t)).mean().item() == pytest.approx((np.exp(-0.03) - np.exp(-9)) / 3, rel=1e-5)
