import numpy as np
import pytest
import torch

import ddiff
from ddiff.data.tokenizers import Characters
from ddiff.data.vocabulary import Vocabulary
from ddiff.sampling.conditioning import fixed_row
from ddiff.sampling.drawing import token_entropy
from tests.support import RATES, SAMPLERS, clean_law, configured_sampler, make_rate, p_value, random_chain, random_model


@pytest.mark.parametrize("name", SAMPLERS)
def test_absorbing_noise_gives_the_conditional_law(name):
    target = random_chain(3, 4, seed=3)
    sampler = configured_sampler(name, steps=200, grid="loglinear")
    tokens = ddiff.oracle(target).sample(6000, sampler=sampler, template="_ 2 _", suffix=[1])
    assert (tokens[:, 1] == 2).all() and (tokens[:, 3] == 1).all()
    assert p_value(tokens[:, [0, 2]], clean_law(target).reshape(3, 3, 3, 3)[:, 2, :, 1].ravel(), 3) > 1e-3


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("name", SAMPLERS)
def test_any_mask_of_positions_stays_fixed_across_batches(rate, name):
    given, fixed = torch.randint(2, (10, 5)), torch.rand(10, 5) < 0.5
    model = random_model(make_rate(rate), length=5)
    tokens = model.sample(10, sampler=configured_sampler(name, steps=4), given=given, fixed=fixed, batch_size=4)
    assert tokens[fixed].equal(given[fixed]) and not tokens.equal(given)


def test_rows_from_text():
    letters, padded = Vocabulary(Characters("ab_")), Vocabulary(Characters("AB"), True, "fasta")
    assert fixed_row(letters, 5, "ab", "_").tolist() == [0, 1, -1, -1, 2]
    assert fixed_row(letters, 5, template="a?_", hole="?").tolist() == [0, -1, 2, -1, -1]
    assert fixed_row(padded, 5, template="b_a").tolist() == [1, -1, 0, 2, 2]
    for options, message in [
        ({"prompt": "abc"}, "'c' at character 3"),
        ({"template": "a_z"}, "'z' at character 3"),
        ({"prompt": "aaa", "suffix": "bbb"}, "6 tokens"),
    ]:
        with pytest.raises(ddiff.DdiffError, match=message):
            fixed_row(letters, 5, **options)


def test_temperature_and_top_p_reshape_the_law():
    law = np.array([0.5, 0.3, 0.15, 0.05])
    model = ddiff.oracle(ddiff.Table(law))
    assert p_value(model.sample(8000, 4, temperature=0.5), law**2, 4) > 1e-3
    assert p_value(model.sample(8000, 4, top_p=0.9), law * (law > 0.1), 4) > 1e-3


def test_a_seed_repeats_and_batches_differ():
    model = random_model(ddiff.Uniform(9), length=8)
    tokens = model.sample(4, 4, batch_size=2)
    assert tokens.equal(model.sample(4, 4, batch_size=2)) and not tokens.equal(model.sample(4, 4, batch_size=2, seed=1))
    assert not tokens[:2].equal(tokens[2:])


@pytest.mark.parametrize("name", ["analytic", "uniformization"])
@pytest.mark.figures
def test_a_trajectory_unmasks_on_the_forward_schedule(name, tmp_path):
    drawn = ddiff.sample(ddiff.oracle(random_chain(3, 100)), 8, name, trajectory=True, out=tmp_path)
    masked = (drawn.trajectory == 3).double().mean((1, 2))
    np.testing.assert_allclose(masked, 1 - np.exp(-np.array(drawn.times)), atol=0.06)
    assert drawn.trajectory[-1].equal(drawn.tokens) and (tmp_path / "trajectory.png").stat().st_size


def test_token_entropy():
    assert token_entropy(torch.tensor([[0, 0, 0, 0], [3, 1, 3, 1]])) == pytest.approx(np.log(2) / 2)
