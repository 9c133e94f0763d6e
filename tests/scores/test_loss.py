from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import ddiff
from ddiff.core import devices
from ddiff.core.draws import stream, uniform
from ddiff.scores import Score, score_entropy
from ddiff.scores.network import as_network
from tests.support import RATES, make_rate, random_model, transition_matrix

BOTH = ["posterior", "direct"]


def noisy_batch(rate, times, length=6):
    t = torch.tensor(times, dtype=torch.float64)
    x0 = (uniform((len(t), length), stream(1)) * rate.tokens).long()
    return x0, rate.at(t[:, None]).draw(x0, uniform(x0.shape, stream(2))), t


def dense_loss(score, x0, x, t, weight):
    """The definition, term by term, with SciPy's matrix exponential."""
    rate, total = score.rate, 0
    logits = score.network(x, t.float()).double()
    for b in range(len(x)):
        P = torch.tensor(transition_matrix(rate, t[b].item()))
        for i, (now, clean) in enumerate(zip(x[b], x0[b], strict=True)):
            if score.parameterization == "posterior":
                p = P[:, : rate.tokens] @ logits[b, i].softmax(-1)
                s = p / p[now]
            else:
                s = logits[b, i].exp() / (t[b].expm1() * rate.tokens if rate.masked else 1)
            r = P[:, clean] / P[now, clean]
            for y in range(rate.states):
                if y != now:
                    total = total + weight[b] * rate.matrix()[now, y] * (
                        s[y] - r[y] + torch.xlogy(r[y], r[y]) - r[y] * s[y].log()
                    )
    return total


@pytest.mark.parametrize("name", RATES)
@pytest.mark.parametrize("parameterization", BOTH)
@pytest.mark.parametrize("head", ["linear", "other"])
def test_the_chunked_loss_and_its_gradients_equal_the_dense_sum(name, parameterization, head, monkeypatch):
    monkeypatch.setitem(devices.CHUNKS, "cpu", (24, 12))
    score = random_model(make_rate(name, 5), parameterization).score
    if head == "other":
        score.network.head = nn.Sequential(nn.Linear(16, 16), nn.Tanh(), score.network.head)
    batch = noisy_batch(score.rate, [0.02, 0.5, 1.5, 4.0])
    weight = torch.tensor([0.5, 1.0, 2.0, 30.0]).double()
    ours, plain = score_entropy(score, *batch, weight), dense_loss(score, *batch, weight)
    torch.testing.assert_close(ours, plain, rtol=1e-5, atol=0)
    parameters = list(score.network.parameters())
    for got, expected in zip(*(torch.autograd.grad(3 * loss, parameters) for loss in (ours, plain)), strict=True):
        torch.testing.assert_close(got, expected, rtol=1e-3, atol=1e-5 * expected.abs().max().item())


@pytest.mark.parametrize("name", RATES)
@pytest.mark.parametrize("parameterization", BOTH)
@pytest.mark.parametrize("precision", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("gain", [1, 1e4])
def test_loss_and_gradients_are_finite_at_both_ends(name, parameterization, precision, gain):
    score = replace(random_model(make_rate(name, 40), parameterization).score, precision=precision)
    score.network.head.weight.data *= gain
    x0, x, t = noisy_batch(score.rate, [1e-5, 1e-5, 20.0])
    x[1] = score.rate.states - 1
    loss = score_entropy(score, x0, x, t, torch.ones(3))
    loss.backward()
    assert 0 <= loss < torch.inf
    assert torch.nn.utils.clip_grad_norm_(score.network.parameters(), 1).isfinite()


def test_a_batch_with_no_mask_has_zero_loss_and_zero_gradients():
    score = random_model(ddiff.Absorbing(5)).score
    x0, _, t = noisy_batch(score.rate, [0.1, 0.2])
    loss = score_entropy(score, x0, x0, t, torch.ones(2))
    loss.backward()
    assert loss == 0 and all(not parameter.grad.any() for parameter in score.network.parameters())


class Largest(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.size = max([self.size, *(leaf.numel() for leaf in tree_leaves(result) if torch.is_tensor(leaf))])
        return result


@pytest.mark.parametrize("name", ["uniform", "absorbing"])
@pytest.mark.parametrize("parameterization", BOTH)
def test_no_tensor_holds_every_logit(name, parameterization, monkeypatch):
    monkeypatch.setitem(devices.CHUNKS, "cpu", (16_000, 4000))
    score = random_model(make_rate(name, 1000), parameterization).score
    batch = noisy_batch(score.rate, [3.0] * 4, length=64)
    with Largest() as largest:
        score_entropy(score, *batch, torch.ones(4)).backward()
    assert largest.size < 4 * 64 * 1000 / 10


def test_a_plain_module_serves_as_a_network():
    class Plain(nn.Embedding):
        def forward(self, x, t):
            return super().forward(x) * t[:, None, None]

    score = Score(as_network(Plain(4, 4)), ddiff.Uniform(4))
    batch = *noisy_batch(score.rate, [0.3, 1.0]), torch.ones(2)
    torch.testing.assert_close(score_entropy(score, *batch), dense_loss(score, *batch), rtol=1e-5, atol=0)


@pytest.mark.parametrize("name", RATES)
def test_a_direct_score_is_scaled_down_to_the_bound_and_no_further(name):
    score = random_model(make_rate(name), "direct").score
    rate = score.rate
    x, P = torch.full((2,), rate.states - 1), rate.at(0.5)
    local = score.local(torch.tensor([[9.0], [-2.0]]).double().expand(2, rate.states), x, P)
    inflow = rate.matrix()[-1, :-1].sum()
    expected = [P.rate_bound(x)[0], P.rate_bound(x)[0] if rate.masked else inflow * torch.e**-2]
    torch.testing.assert_close(local.rates.total, torch.stack(expected))


def test_the_trunk_tells_the_masks_of_a_blank_sequence_apart_and_ignores_time():
    model = random_model(ddiff.Absorbing(3))
    early, late = model.score.features(torch.full((2, 4), 3), torch.tensor([0.1, 5.0]))
    torch.testing.assert_close(early, late)
    assert torch.pdist(early).min() > 1e-2


def test_the_compiled_loss_is_not_compiled_again_as_the_masks_change():
    plain = random_model(ddiff.Absorbing(5)).score
    compiled, weight = replace(plain, compiler="aot_eager"), torch.ones(3)
    score_entropy(compiled, *noisy_batch(plain.rate, [1.0] * 3), weight)
    with torch.compiler.set_stance("fail_on_recompile"):
        for t in (0.4, 0.7, 5.0):
            batch = *noisy_batch(plain.rate, [t] * 3), weight
            torch.testing.assert_close(score_entropy(compiled, *batch), score_entropy(plain, *batch))
