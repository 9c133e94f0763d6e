import numpy as np
import pytest
import torch

import ddiff
from ddiff.core.draws import categorical, stream, uniform
from ddiff.data.targets import digits
from ddiff.sampling.paths import forward_intensity, log_likelihood_ratio, reverse_bound, reverse_intensity, simulate
from tests.support import make_rate, noisy_law, p_value, random_chain

N = 10_000


def within_error(values, expected):
    return abs(values.mean().item() - expected) < 4 * values.std().item() / len(values) ** 0.5


def test_forward_paths_have_the_forward_marginals():
    rate, target = make_rate("custom"), random_chain(3, 2)
    paths = simulate(forward_intensity(rate), target.sample(N, stream(0)), [0.0, 1.0], bound=4.0)
    for t in (0.3, 1.0):
        assert p_value(paths.at(t), noisy_law(target, rate, t), 3) > 1e-3


def test_a_change_of_measure_to_a_time_dependent_intensity():
    base, rate = forward_intensity(ddiff.Uniform(3)), make_rate("custom")
    target = ddiff.Markov([1, 0, 0], np.eye(3), 2)

    def other(x, t):
        return 2 * t[:, None, None] * forward_intensity(rate)(x, t)

    paths = simulate(base, torch.zeros(4 * N, 2, dtype=torch.long), [0.0, 0.8], bound=2.0)
    Z, end = log_likelihood_ratio(paths, base, other).exp(), paths.at(0.8)
    assert within_error(Z, 1)
    for state, chance in enumerate(noisy_law(target, rate, 0.8**2)):
        assert within_error(Z * (end[:, 0] * 3 + end[:, 1] == state), chance)


@pytest.mark.parametrize("name", ["uniform", "absorbing", "lattice"])
def test_reverse_paths_and_the_score_error_integral(name):
    rate, span = make_rate(name), ddiff.Span(2.0, 0.1)
    target = random_chain(3, 2, concentration=3)
    wrong = ddiff.oracle(random_chain(3, 2, 1, 3), rate, span)
    true = reverse_intensity(ddiff.oracle(target, rate).score)
    start = digits(categorical(torch.tensor(noisy_law(target, rate, 2.0)), uniform((N,), stream(0))), rate.states, 2)
    paths = simulate(true, start, [2.0, 0.7, 0.25, 0.1], reverse_bound(rate, 2))
    assert p_value(paths.at(0.4), noisy_law(target, rate, 0.4), rate.states) > 1e-3
    log_z = log_likelihood_ratio(paths, true, reverse_intensity(wrong.score), nodes=4)
    assert within_error(log_z.exp(), 1)
    assert within_error(-log_z, ddiff.evaluate(wrong, target, "uniformization", draws=0).approximation)


def test_an_intensity_above_its_bound_is_an_error():
    with pytest.raises(ddiff.DdiffError, match="exceeds the bound"):
        simulate(forward_intensity(ddiff.Hypercube()), torch.zeros(50, 3, dtype=torch.long), [0.0, 1.0], bound=2.0)
