"""Real processes: kills, locks, and two ranks on loopback."""

import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import ddiff
from ddiff.models.checkpoint import run_checkpoints
from tests.support import read_json, read_lines, write_prose
from tests.training.test_training import TEXT, stored

TWO = (
    "-m torch.distributed.run --nproc-per-node=2 --rdzv-backend=c10d --rdzv-endpoint=127.0.0.1:0 --local-addr=127.0.0.1"
)
COMMAND = f"{TEXT} train.precision=float32 train.log_every=1"
RANKS = """
import sys
from matplotlib.figure import Figure
from ddiff.cli.main import main

Figure.savefig = lambda figure, path, **options: path.touch()
for command in sys.argv[1:]:
    assert main(command.split()) == 0, command
"""


def start(*words):
    return subprocess.Popen([sys.executable, *words], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def on_two_ranks(*commands):
    """One launch runs them all, since starting PyTorch takes longer than any of them. Returns code and output."""
    Path("ranks.py").write_text(RANKS)
    process = start(*TWO.split(), "ranks.py", *commands)
    printed = process.communicate(timeout=400)[0]
    return process.returncode, printed


def wait_for(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, process.communicate(timeout=1)[0]
        time.sleep(0.001)


def newest(out):
    return max([0, *(int(path.name[5:]) for path in run_checkpoints(Path(out)))])


def losses(out):
    return [record["loss"] for record in read_lines(f"{out}/metrics.jsonl")]


def test_kill_9_at_random_moments_and_during_a_save_loses_nothing(ddiff_command):
    write_prose()
    command, chance = f"{TEXT} train.steps=40 train.checkpoint_every=1", random.Random(0)
    for moment in ("random", "saving"):
        process, reached = start("-m", "ddiff", *command.split(), "out=killed"), newest("killed")
        try:
            wait_for(lambda reached=reached: newest("killed") > reached + 1, process)
            if moment == "saving":
                wait_for(lambda: any(Path("killed/checkpoints").glob(".partial-[0-9]*")), process)
                process.send_signal(signal.SIGSTOP)
                assert "Another live run" in ddiff_command(f"{command} out=killed", code=1).err
            else:
                time.sleep(chance.uniform(0, 0.1))
        finally:
            process.kill()
            process.communicate()
        assert ddiff.load("killed").length == 16
    ddiff_command(f"{command} out=killed")
    ddiff_command(f"{command} out=whole")
    assert stored("killed") == stored("whole") and not list(Path("killed/checkpoints").glob(".partial*"))


@pytest.mark.parametrize("engine", ["ddp", "fsdp"])
def test_two_processes_equal_one_stop_together_and_resume_on_one(engine, ddiff_command):
    write_prose()
    Path("stopper.py").write_text(
        "import os, signal\ndef stop(context):\n"
        "    if os.environ.get('RANK') == '1':\n        os.kill(os.getpid(), signal.SIGTERM)\n"
    )
    command = f"{COMMAND} train.steps=12 train.accumulate=2 eval.every=6 eval.hooks=[budget,stopper.stop]"
    ddiff_command(f"{command} out=one")
    _, printed = on_two_ranks(f"{command} train.parallel={engine} out=two")
    assert printed.count("Stopped and saved at step 7") == 1, printed
    ddiff_command(f"{command} out=two")
    assert losses("two") == pytest.approx(losses("one"), rel=1e-4)
    one, two = (ddiff.load(out).score.network.state_dict() for out in ("one", "two"))
    torch.testing.assert_close(one, two, atol=1e-3, rtol=0)


def test_two_ranks_resume_compile_sample_and_evaluate_as_one_does(ddiff_command):
    write_prose()
    resume = f"{COMMAND} optim.decay=0 optim.warmup=0 model.convolution=3"
    sample = "sample -m oracle=data data.length=9 n=10 batch_size=3 sampler.steps=4 seed=0,1"
    evaluate = "evaluate oracle=data data.length=64 sampler.steps=2 eval.samples=2000 eval.effort=0.001"
    ddiff_command(f"{resume} train.steps=8 out=one")
    ddiff_command(f"{resume} train.steps=4 out=two")
    ddiff_command(f"{COMMAND} train.steps=3 out=plain")
    ddiff_command(f"{sample} out=s1")
    ddiff_command(f"{evaluate} out=e1")
    code, printed = on_two_ranks(
        f"{resume} train.steps=8 train.parallel=fsdp out=two",
        f"{COMMAND} train.steps=3 train.compile=true train.compile_backend=aot_eager",
        f"{sample} out=s2",
        f"{evaluate} out=e2",
    )
    assert code == 0, printed
    assert losses("two") == pytest.approx(losses("one"), rel=1e-4)

    (compiled,) = Path("runs").iterdir()  # the ranks agreed on one folder
    assert losses(compiled) == pytest.approx(losses("plain"), rel=1e-3)
    assert ddiff.load(compiled).sample(2, 2).shape == (2, 16)

    assert sorted(os.listdir("s1")) == sorted(os.listdir("s2"))
    np.testing.assert_array_equal(np.load("s1/seed-1/samples.npy"), np.load("s2/seed-1/samples.npy"))
    assert read_json("e1/report.json") == read_json("e2/report.json")
