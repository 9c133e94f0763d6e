import sys
from pathlib import Path

import pytest

import ddiff
from tests.support import random_model, write_prose

MISTAKES = {
    "trian": "Did you mean 'train'",
    "train train.stpes=3": "Did you mean 'train.steps'",
    "train rate=unifrom": "Did you mean 'uniform'",
    "train modle=tiny": "Did you mean 'model'",
    "train rate=lattice rate.rnig=true": "Did you mean 'rate.ring'",
    "train train.steps=0": "train.steps must be",
    "train train.steps=many": "train.steps=many",
    "train seed=1,2": "-m",
    "train seed=-1": "seed",
    "train steps": "key=value",
    "train time.delta=5 time.T=4": "below time.T",
    "train data=text data.path=absent.txt": "absent.txt does not exist",
    "train data=text data.path=empty.txt": "empty.txt is empty",
    "train data=fasta data.path=prose.txt": "not FASTA",
    "train data.path=prose.txt": "data=text",
    "train data=text rate=hypercube": "2 tokens",
    "train rate=custom": "rate.path",
    "train sampler.multi_jump=sum": "mask",
    "train eval.hooks=[budgte]": "Did you mean 'budget'",
    "train data=text eval.method=exact": "known target",
    "train model.width=1000000 model.heads=2": "limit",
    "train model.convolution=4": "odd width",
    "train device=cuda:99": "CUDA",
    "train out=prose.txt": "is a file",
    "sample checkpoint=absent": "does not exist",
    "sample checkpoint=prose.txt": "neither a ddiff checkpoint",
    "sample checkpoint=m oracle=data": "not both",
    "sample checkpoint=m rate=absorbing": "another rate",
    "sample checkpoint=m prompt=0,1,2,0": "length is only 3",
    "sample checkpoint=m prompt=7": "'7' at character 1",
    "sample checkpoint=m n=0": "n must be",
    "sample checkpoint=m n=100000000000": "limit",
    "sample checkpoint=m sampler.steps=0": "sampler.steps must be",
    "sample checkpoint=m sampler.steps=2.5": "sampler.steps=2.5",
    "sample checkpoint=m sampler.steps=9999999999": "at most",
    "sample checkpoint=m sampler.grid=geometirc": "Did you mean 'geometric'",
    "sample checkpoint=m sampler.grid=[1,2,1]": "strictly",
    "sample checkpoint=m sampler.top_p=0": "top_p",
    "sample checkpoint=m time.delta=0 sampler.grid=paper": "never reaches",
    "evaluate": "Give checkpoint=",
    "evaluate checkpoint=m": "Give data=",
    "evaluate oracle=data data.length=40 eval.method=exact": "monte_carlo",
    "evaluate oracle=data data.length=60000 data.tokens=1000": "limit",
    "plan oracle=data sampler=uniformization": "no step kernel",
    "analyze rate=lattice tokens=50000": "1,024",
    "analyze rate=marginal": "stationary",
    "prepare data=known": "no preparing",
    "report runs=m": "no runs",
    "import source=m": "config.json does not exist",
}


@pytest.mark.parametrize("command", MISTAKES)
def test_a_mistake_gets_one_line_before_any_work(command, ddiff_command):
    write_prose()
    Path("empty.txt").touch()
    ddiff.save(random_model(ddiff.Uniform(3)), "m")
    error = ddiff_command(command, code=1).err
    assert MISTAKES[command] in error and error.count("\n") == 1 and not Path("runs").exists()


def test_a_missing_extra_names_its_command(ddiff_command, monkeypatch):
    monkeypatch.setitem(sys.modules, "tokenizers", None)
    assert "Run: pip install tokenizers" in ddiff_command("prepare data.tokenizer=gpt2", code=1).err


def test_a_launcher_without_its_plugin_names_its_command(ddiff_command):
    Path("mine/hydra/launcher").mkdir(parents=True)
    Path("mine/hydra/launcher/queue.yaml").write_text("defaults: [submitit_absent]")
    error = ddiff_command("train hydra/launcher=queue --config-dir mine", code=1).err
    assert "Run: pip install hydra-submitit-launcher" in error


def test_a_key_that_training_ignores_gets_a_notice(ddiff_command):
    error = ddiff_command("train sampler.top_p=0.9 data=text data.path=absent", code=1).err
    assert "sampler.top_p has no effect" in error and "temperature" not in error
