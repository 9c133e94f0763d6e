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


def start(command, launcher=""):
    words = [sys.executable, *launcher.split(), "-m", "ddiff", *command.split()]
    return subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def finish(process):
    printed = process.communicate(timeout=400)[0]
    assert process.returncode == 0, printed
    return printed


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
    command, chance = f"{TEXT} train.steps=60 train.checkpoint_every=1", random.Random(0)
    for moment in ("random", "saving"):
        process, reached = start(f"{command} out=killed"), newest("killed")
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
    printed = start(f"{command} train.parallel={engine} out=two", TWO).communicate(timeout=400)[0]
    assert printed.count("Stopped and saved at step 7") == 1, printed
    ddiff_command(f"{command} out=two")
    assert losses("two") == pytest.approx(losses("one"), rel=1e-4)
    one, two = (ddiff.load(out).score.network.state_dict() for out in ("one", "two"))
    torch.testing.assert_close(one, two, atol=1e-3, rtol=0)


def test_a_run_of_one_process_resumes_under_fsdp(ddiff_command):
    write_prose()
    command = f"{COMMAND} optim.decay=0 optim.warmup=0"
    ddiff_command(f"{command} train.steps=8 out=one")
    ddiff_command(f"{command} train.steps=4 out=two")
    finish(start(f"{command} train.steps=8 train.parallel=fsdp out=two", TWO))
    assert losses("two") == pytest.approx(losses("one"), rel=1e-4)


def test_a_checkpoint_from_compile_ddp_and_ema_loads_on_a_plain_model(ddiff_command):
    write_prose()
    ddiff_command(f"{COMMAND} train.steps=3 out=plain")
    finish(start(f"{COMMAND} train.steps=3 train.compile=true train.compile_backend=aot_eager", TWO))
    (out,) = Path("runs").iterdir()
    assert losses(out) == pytest.approx(losses("plain"), rel=1e-3)
    assert ddiff.load(out).sample(2, 2).shape == (2, 16)


def test_sampling_and_evaluation_split_across_ranks_and_give_the_same(ddiff_command):
    sample = "sample -m oracle=data data.length=9 n=10 batch_size=3 sampler.steps=4 seed=0,1"
    evaluate = "evaluate oracle=data data.length=64 sampler.steps=2 eval.samples=2000 eval.effort=0.001"
    for command, name in ((sample, "s"), (evaluate, "e")):
        ddiff_command(f"{command} out={name}1")
        finish(start(f"{command} out={name}2", TWO))
    assert sorted(os.listdir("s1")) == sorted(os.listdir("s2"))
    np.testing.assert_array_equal(np.load("s1/seed-1/samples.npy"), np.load("s2/seed-1/samples.npy"))
    assert read_json("e1/report.json") == read_json("e2/report.json")
