"""What can be proved about the CUDA path without a GPU, and the comparisons that need one."""

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import ddiff
from ddiff.core.draws import stream
from ddiff.data import KnownData
from ddiff.sampling import Walk
from ddiff.scores import score_entropy
from ddiff.training import OptimConfig, TrainConfig
from ddiff.training.trainer import Trainer
from tests.sampling.test_samplers import exact_law
from tests.scores.test_loss import noisy_batch
from tests.support import RATES, SAMPLERS, configured_sampler, make_rate, p_value, random_chain, random_model

WAITING = ("_local_scalar_dense", "nonzero.", "masked_select", "unique", "equal", "is_nonzero", "bincount")


class Operations(TorchDispatchMode):
    """Counts operations, and those that would wait for the device."""

    count = reads = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = str(function)
        by_mask = (
            "aten.index" in name
            and isinstance(args[1], list)
            and any(getattr(index, "dtype", None) == torch.bool for index in args[1])
        )
        self.count += 1
        self.reads += by_mask or any(word in name for word in WAITING)
        return function(*args, **(kwargs or {}))


class Copies(TorchFunctionMode):
    """Counts the reads that the dispatcher does not see."""

    reads = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.reads += function.__name__ in ("tolist", "numpy", "cpu")
        return function(*args, **(kwargs or {}))


def measure(work):
    with Operations() as operations, Copies() as copies:
        work()
    return operations.count, operations.reads + copies.reads


def test_the_counters_see_each_kind_of_read():
    x = torch.arange(3)
    assert [measure(work)[1] for work in (x.tolist, x.sum().item, x.nonzero, lambda: x[x > 0], x.sum)] == [
        1,
        1,
        1,
        1,
        0,
    ]


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("parameterization", ["posterior", "direct"])
def test_no_tensor_is_made_without_its_device(rate, parameterization):
    model = random_model(make_rate(rate), parameterization)
    exact = ddiff.oracle(random_chain(model.rate.tokens, 3), model.rate)
    batch = (*noisy_batch(model.rate, [0.5, 2.0]), torch.ones(2))

    def work():
        loss = score_entropy(model.score, *batch)
        drawn = [
            each.sample(3, sampler=configured_sampler(name, steps=3), top_p=0.99)
            for name in SAMPLERS
            for each in (model, exact)
        ]
        return [loss, *torch.autograd.grad(loss, list(model.score.network.parameters())), *drawn]

    expected = work()
    with torch.device("meta"):
        torch.testing.assert_close(work(), expected)


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("name", SAMPLERS)
def test_a_step_reads_at_most_twice_and_its_work_does_not_grow_with_the_batch(rate, name):
    def second_step(n, length):
        model = random_model(make_rate(rate), length=length)
        x = torch.full((n, length), model.rate.states - 1)
        steps = configured_sampler(name, steps=3).run(Walk(model.score, x, x >= 0, stream(0)), model.span)
        with model.score.frozen():
            next(steps)
            return measure(lambda: next(steps))

    few, many = second_step(8, 8), second_step(40, 32)
    assert few == many and many[1] <= 2


@pytest.mark.parametrize("rate", RATES)
def test_a_training_step_reads_at_most_twice_and_has_no_loop_over_the_batch(rate):
    def second_step(size):
        model = random_model(make_rate(rate), length=size)
        data = KnownData(random_chain(model.rate.tokens, size))
        batch = data.batch(0, size, 0)
        data.batch = lambda *arguments: batch
        trainer = Trainer(model, data, TrainConfig(batch_size=size), OptimConfig(), 0)
        trainer.advance()
        return measure(trainer.advance)

    few, many = second_step(4), second_step(24)
    assert few == many and many[1] <= 2


@pytest.mark.gpu
@pytest.mark.parametrize("rate", RATES)
def test_cuda_gives_the_same_loss_gradients_and_budget(rate):
    model, results = random_model(make_rate(rate)), []
    batch = (*noisy_batch(model.rate, [0.1, 2.0]), torch.ones(2))
    target = random_chain(model.rate.tokens, 3)
    for device in ("cpu", "cuda"):
        moved = model.to(device)
        loss = score_entropy(moved.score, *(part.to(device) for part in batch))
        gradients = torch.autograd.grad(loss, list(moved.score.network.parameters()))
        kl = ddiff.evaluate(moved, target, "analytic", steps=8, draws=64).kl
        results.append([torch.tensor(kl), *(part.cpu() for part in (loss, *gradients))])
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-4)


@pytest.mark.gpu
@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("name", SAMPLERS)
def test_cuda_draws_follow_the_law_computed_on_the_cpu(rate, name):
    model, sampler = random_model(make_rate(rate), length=2), configured_sampler(name, steps=5)
    law, _ = exact_law(model, random_chain(model.rate.tokens, 2), sampler)
    assert p_value(model.to("cuda").sample(20_000, sampler=sampler, denoise=False), law, model.rate.states) > 1e-4


@pytest.mark.gpu
def test_cuda_trains_as_the_cpu_does():
    target = random_chain(3, 3)
    runs = [
        ddiff.train(target, network="micro", steps=20, precision="float32", device=device) for device in ("cpu", "cuda")
    ]
    on_cpu, on_cuda = (ddiff.evaluate(model, method="monte_carlo", samples=20_000, steps=8) for model in runs)
    assert on_cuda.approximation == pytest.approx(on_cpu.approximation, rel=0.1)
