import os
import signal
from pathlib import Path

import pytest
import torch
from safetensors import SafetensorError

import ddiff
from ddiff.models import checkpoint
from ddiff.training import Interrupted
from ddiff.training.optimizer import Muon
from ddiff.training.trainer import Trainer
from tests.support import QUICK, RATES, SMALL, make_rate, random_chain, read_json, read_lines, write_prose

TEXT = f"train data=text data.path=prose.txt data.length=16 rate=uniform {QUICK}"
TEXT += " train.log_every=3 train.checkpoint_every=10"


def stored(out):
    """The newest checkpoint's checksums, and the metrics."""
    return read_json(checkpoint.run_checkpoints(Path(out))[0] / "checkpoint.json")["sha256"], read_lines(
        f"{out}/metrics.jsonl"
    )


def at_step(monkeypatch, step, action):
    advance = Trainer.advance

    def patched(trainer, *arguments):
        if trainer.step + 1 == step:
            action(trainer)
        return advance(trainer, *arguments)

    monkeypatch.setattr(Trainer, "advance", patched)


@pytest.mark.parametrize(
    ("rate", "parameterization", "optimizer"),
    [
        *((rate, "posterior", "muon") for rate in RATES),
        ("uniform", "direct", "adamw"),
        ("absorbing", "direct", "adamw"),
    ],
)
def test_training_brings_the_kl_down(rate, parameterization, optimizer):
    rate = make_rate(rate)
    S, options = rate.tokens, {"steps": 400 if rate.masked else 200, "batch_size": 256}
    target = ddiff.Markov([0.8, *[0.2 / (S - 1)] * (S - 1)], torch.eye(S).roll(1, 1) * 0.7 + 0.3 / S, 2)
    optim = ddiff.OptimConfig(optimizer, lr=0.02)
    model = ddiff.train(target, rate, SMALL, parameterization=parameterization, optim=optim, **options)
    assert ddiff.evaluate(model, sampler="uniformization", draws=0, effort=1e-4).kl < 0.04  # untrained, over 0.45


def test_muon_is_pytorchs():
    ours, theirs = (torch.nn.Parameter(torch.ones(24, 8)) for _ in range(2))
    optimizers = Muon([ours], 0.1, 0.1, torch.float32), torch.optim.Muon([theirs], 0.1, 0.1)
    for _ in range(3):
        ours.grad = theirs.grad = torch.randn(24, 8)
        for optimizer in optimizers:
            optimizer.step()
    assert (ours - theirs).norm() < 0.03 * (theirs - 1).norm()


@pytest.mark.parametrize("change", [{"accumulate": 3}, {"recompute": True}])
def test_saving_memory_changes_no_result(change):
    plain, changed = (
        ddiff.train(random_chain(3, 4), network=SMALL, steps=4, batch_size=8, precision="float32", **options)
        for options in ({}, change)
    )
    torch.testing.assert_close(plain.score.network.state_dict(), changed.score.network.state_dict(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_saves_and_the_resumed_run_equals_an_unbroken_one(number, ddiff_command, monkeypatch):
    write_prose()  # an epoch is 19 steps
    command = f"{TEXT} train.steps=30 eval.every=15 model.dropout=0.1"
    ddiff_command(f"{command} out=whole")
    with monkeypatch.context() as patch, pytest.raises(Interrupted) as stop:
        at_step(patch, 17, lambda trainer: os.kill(os.getpid(), number))
        ddiff_command(f"{command} out=broken")
    assert stop.value.code == 128 + number and not Path("broken/report.json").exists()
    assert "Resuming from step 18" in ddiff_command(f"{command} out=broken").out
    assert stored("broken") == stored("whole")


def test_a_truncated_newest_checkpoint_is_set_aside(ddiff_command):
    write_prose()
    ddiff_command(f"{TEXT} train.steps=20 out=run")
    expected = stored("run")
    os.truncate("run/checkpoints/step-00000020/model.safetensors", 100)
    assert "damaged" in ddiff_command("sample checkpoint=run sampler.steps=2").err
    assert "Resuming from step 10" in ddiff_command(f"{TEXT} train.steps=20 out=run").out
    assert stored("run") == expected and list(Path("run/checkpoints").glob("damaged-*"))


def full_disk(*arguments):
    raise SafetensorError("No space left on device")


@pytest.mark.parametrize("fault", ["disk", "nan"])
def test_a_fault_stops_the_run_and_spares_the_last_checkpoint(fault, ddiff_command, monkeypatch):
    write_prose()
    faults = {
        "disk": (lambda trainer: monkeypatch.setattr(checkpoint, "save_file", full_disk), "No space"),
        "nan": (lambda trainer: trainer.network.head.bias.data.fill_(torch.nan), "not finite at step 14"),
    }
    at_step(monkeypatch, 14, faults[fault][0])
    assert faults[fault][1] in ddiff_command(f"{TEXT} train.steps=30 out=run", code=1).err
    assert [path.name for path in Path("run/checkpoints").iterdir()] == ["step-00000010"]
    assert ddiff.load("run").sample(2, 2).shape == (2, 16)


def test_only_a_longer_run_may_differ(ddiff_command):
    write_prose()
    ddiff_command(f"{TEXT} train.steps=6 out=run")
    before = stored("run")
    for change, shown in {
        "optim.lr=0.5": "optim.lr: 0.003 -> 0.5",
        "seed=1": "seed: 0 -> 1",
        "model.convolution=3": "model.convolution: 0 -> 3",
        "train.steps=5": "6 -> 5",
    }.items():
        assert shown in ddiff_command(f"{TEXT} train.steps=6 out=run {change}", code=1).err
    assert "already finished" in ddiff_command(f"{TEXT} train.steps=6 out=run").out and stored("run") == before
    ddiff_command(f"{TEXT} train.steps=9 out=run")
    assert [record["step"] for record in stored("run")[1]] == [3, 6, 9] and read_json("run/report.json")["step"] == 9
    write_prose(words=800)
    assert "data.contents" in ddiff_command(f"{TEXT} train.steps=12 out=run", code=1).err


def test_the_last_few_and_the_best_are_kept():
    def scripted(context):
        return {"bits_per_token": abs(context.step - 2.0)}

    evaluation = ddiff.EvalConfig(every=1, hooks=[scripted], effort=1e-4)
    ddiff.train(
        random_chain(2, 2), network=SMALL, evaluation=evaluation, steps=6, checkpoint_every=1, keep=2, out="run"
    )
    assert [path.name[-1] for path in checkpoint.run_checkpoints(Path("run"))] == ["6", "5", "2"]
    assert read_json("run/best/checkpoint.json")["step"] == 2


def test_a_users_hook_sees_the_averaged_weights_and_disturbs_nothing(ddiff_command):
    write_prose()
    Path("my_hooks.py").write_text(
        "import torch\ndef bias(context):\n    torch.rand(9)\n"
        "    return {'bias': context.model.score.network.head.bias[0].item()}\n"
    )
    command = f"{TEXT} train.steps=6 model.dropout=0.1"
    ddiff_command(f"{command} eval.every=2 eval.hooks=[budget,samples,my_hooks.bias] out=with")
    ddiff_command(f"{command} eval.hooks=[] out=without")
    assert stored("with")[0] == stored("without")[0]
    assert stored("with")[1][-1]["bias"] == ddiff.load("with").score.network.head.bias[0].item()


def test_fine_tuning_starts_from_the_checkpoint(ddiff_command):
    write_prose()
    write_prose("more.txt", 900)
    ddiff_command(f"{TEXT} train.steps=5 out=base")
    ddiff_command(
        f"train checkpoint=base data.path=more.txt {QUICK} train.steps=2 optim.lr=0 optim.muon_lr=0 out=tuned"
    )
    base, tuned = ddiff.load("base"), ddiff.load("tuned")
    torch.testing.assert_close(tuned.score.network.state_dict(), base.score.network.state_dict())
    assert tuned.digest != base.digest and not tuned.rate.masked
