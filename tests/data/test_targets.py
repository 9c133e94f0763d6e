import json
from pathlib import Path

import numpy as np
import pytest
import torch

import ddiff
from ddiff.core.draws import stream
from ddiff.scores.network import likelihood
from tests.support import RATES, clean_law, make_rate, noisy_law, p_value, random_chain, sequences


def targets(tokens):
    random = np.random.default_rng(0)
    mixture = ddiff.Mixture([0.3, 0.7], random.dirichlet([1] * tokens, (2, 3)))
    return [random_chain(tokens, 3), mixture, ddiff.Table(random.dirichlet([1] * tokens**3).reshape((tokens,) * 3))]


@pytest.mark.parametrize("name", RATES)
@pytest.mark.parametrize("kind", range(3))
def test_the_oracle_is_a_ratio_of_marginals(name, kind):
    rate = make_rate(name)
    target, x = targets(rate.tokens)[kind], sequences(rate.states, 3)
    law = noisy_law(target, rate, 0.4)
    np.testing.assert_allclose(target.log_evidence(likelihood(rate, torch.tensor(x), 0.4)).exp(), law)
    log_score = ddiff.oracle(target, rate).log_score(torch.tensor(x), torch.full((len(x),), 0.4, dtype=torch.float64))
    for i in range(3):
        for y in range(rate.states):
            changed = np.where(np.arange(3) == i, y, x)
            expected = law[np.ravel_multi_index(changed.T, (rate.states,) * 3)] / law
            np.testing.assert_allclose(log_score[:, i, y].exp(), expected)


@pytest.mark.parametrize("target", targets(3))
def test_each_side_of_a_position_reads_its_own_evidence(target):
    before, after = np.random.default_rng(1).random((2, 3, 3))
    x, found = sequences(3, 3), target.given(torch.tensor(before)[None], torch.tensor(after)[None])[0]
    for i in range(3):
        evidence = np.concatenate([before[:i], np.ones((1, 3)), after[i + 1 :]])
        joint = clean_law(target) * evidence[np.arange(3), x].prod(1)
        np.testing.assert_allclose(found[i], np.bincount(x[:, i], joint) / joint.sum())


@pytest.mark.parametrize("target", targets(3))
def test_draws_follow_the_law_and_the_file_round_trips(target):
    Path("t.json").write_text(json.dumps(target.describe()))
    assert p_value(ddiff.load_target("t.json").sample(20_000, stream(0)), clean_law(target), 3) > 1e-3


def test_messages_survive_a_long_sequence_and_impossible_evidence():
    rate, chain = ddiff.Absorbing(2), ddiff.Markov([1, 0], [[0, 1], [1, 0]], 3000)
    x = torch.stack([torch.full((3000,), 2), torch.zeros(3000, dtype=torch.long)])
    w = chain.posterior(likelihood(rate, x, 0.01))
    assert w[0].argmax(-1).tolist() == [0, 1] * 1500
    torch.testing.assert_close(w.sum(-1), torch.ones(2, 3000).double())


def test_a_chain_fitted_to_data_recovers_its_source():
    source = random_chain(3, 8)
    np.save("x.npy", source.sample(20_000, stream(0)))
    fitted = ddiff.load_data("tokens", "x.npy", markov=True).target
    torch.testing.assert_close(fitted.transition, source.transition, atol=0.02, rtol=0)
    torch.testing.assert_close(fitted.initial, source.initial, atol=0.02, rtol=0)


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ({}, "kind"),
        ({"kind": "markof"}, "Did you mean 'markov'"),
        ({"kind": "markov", "length": 2, "initial": [1, 0]}, "transition"),
        ({"kind": "markov", "length": 2, "initial": [0.5, 0.6], "transition": [[1, 0], [0, 1]]}, "sum to 1.1"),
        ({"kind": "markov", "length": 0, "initial": [1, 0], "transition": [[1, 0], [0, 1]]}, "length"),
        ({"kind": "table", "length": 2, "probabilities": [0.5, 0.25, 0.25]}, "not a table"),
        ({"kind": "mixture", "weights": [1], "components": [[[1, 0], [1]]]}, "rectangular"),
    ],
)
def test_a_bad_target_is_refused(description, message):
    Path("t.json").write_text(json.dumps(description))
    with pytest.raises(ddiff.DdiffError, match=message):
        ddiff.load_target("t.json")
