import csv
import io
import logging
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import ddiff
from ddiff.cli.help import COMMANDS
from ddiff.cli.launch import compose
from ddiff.core import progress
from ddiff.data.vocabulary import Bytes, Vocabulary
from ddiff.scores.transformer import SIZES
from tests.data.test_readers import write_byte_pairs
from tests.support import QUICK, random_model, read_json, read_lines, write_prose


@pytest.mark.figures
def test_the_main_job_on_a_known_target(ddiff_command):
    printed = ddiff_command(f"train {QUICK} data.length=2 train.steps=4 eval.every=2 out=run").out
    assert "uniformization" in printed and "The largest term" in printed
    report, records = read_json("run/report.json"), read_lines("run/metrics.jsonl")
    assert report["method"] == "exact" and report["kl"] == records[-1]["kl"] <= report["bound"]
    assert report["compared"]["uniformization"]["discretization"] == 0
    assert all(Path("run", name).stat().st_size for name in ("training.png", "budget.png", "samples.txt"))
    ddiff_command("evaluate checkpoint=run sampler.steps=4 eval.draws=0 out=e")
    assert read_json("e/report.json")["kl"] == pytest.approx(report["kl"], rel=1e-2)
    ddiff_command("plan checkpoint=run sampler=analytic sampler.steps=3 out=p")
    ddiff_command("sample checkpoint=run sampler=analytic sampler.grid=p/plan.json n=5 out=s")
    assert np.load("s/samples.npy").shape == (5, 2) and read_json("s/report.json")["steps"] == 3
    assert "kl" in ddiff_command("report runs=run out=r").out and Path("r/training.png").exists()


@pytest.mark.parametrize(
    ("kind", "text", "output"),
    [
        ("fasta", ">a\nACG\n>b\nAC\n", "samples.fasta"),
        ("lines", "ACG\nAC\n", "samples.txt"),
        ("csv", "seq\n" + "ACG\nAC\n" * 20, "samples.csv"),
    ],
)
def test_records_come_back_unpadded_in_their_own_format(kind, text, output, ddiff_command):
    Path("input").write_text(text * (1 if kind == "csv" else 20))
    ddiff_command(f"train data={kind} data.path=input data.column=seq {QUICK} train.steps=2 out=run")
    Path("input").unlink()
    ddiff_command("sample checkpoint=run n=20 template=A_ out=s")
    again = ddiff.load_data(kind, f"s/{output}", column="seq")
    assert len(again.train) + len(again.valid) == 20 and again.length == 2
    assert read_json("run/report.json")["bits_per_real_token"] > read_json("run/report.json")["bits_per_token"]


def test_evaluation_holds_out_all_of_other_data_and_only_the_split_of_its_own(ddiff_command):
    write_prose()
    write_prose("other.txt", 600)
    ddiff_command(
        f"train data=text data.path=prose.txt data.length=8 data.valid_fraction=0.2 {QUICK} train.steps=2 out=run"
    )
    draws = []
    for data in ("", "data=text data.path=prose.txt", "data.path=other.txt"):
        ddiff_command(f"evaluate checkpoint=run {data} sampler.steps=2 eval.effort=0.0001 eval.draws=999 out=e")
        draws.append(read_json("e/report.json")["draws"])
    own, other = (len(Path(name).read_text()) for name in ("prose.txt", "other.txt"))
    assert draws == [round(own * 0.2) // 8 // 3] * 2 + [other // 8 // 3]


@pytest.mark.parametrize("text", ["a, b: [c]", "${oc.env:HOME}", "[red]x[/red]", "it's \\", "007", "null", "é\n= "])
def test_a_prompt_is_taken_as_typed(text, ddiff_command):
    model = random_model(ddiff.Absorbing(256), length=20)
    model.vocabulary = Vocabulary(Bytes(), format="text")
    ddiff.save(model, "my model (1), é")
    printed = ddiff_command("sample n=1 sampler.steps=1 out=s", f"prompt={text}", "checkpoint=my model (1), é").out
    assert printed.startswith(text) and read_lines("s/samples.jsonl")[0]["text"].startswith(text)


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
    assert 'pip install ".[tokenizers]"' in ddiff_command("prepare data.tokenizer=gpt2", code=1).err


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_whose_keys_exist(command, ddiff_command):
    import shlex

    from ddiff.cli.arguments import protect

    example = shlex.split(ddiff_command(f"{command} --help").out.splitlines()[-1])
    assert example[:2] == ["ddiff", command]
    assert compose(command, [protect(word, False) for word in example[2:]]).seed == 0


def test_help_and_version_need_neither_torch_nor_hydra():
    code = "import sys; from ddiff.cli.main import main; main(['--help']); main(['--version'])"
    code += "; assert not {'torch', 'hydra'} & set(sys.modules)"
    assert f"ddiff {ddiff.__version__}" in subprocess.check_output([sys.executable, "-c", code], text=True)


def test_the_configured_sizes_are_the_librarys():
    for name, size in SIZES.items():
        assert size.items() <= dict(compose("train", [f"model={name}"]).model).items()


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_a_bar_on_a_terminal_and_lines_in_a_log(terminal, monkeypatch, caplog):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    with caplog.at_level(logging.INFO, "ddiff"), progress.progress("working", 10, "tokens") as update:
        update(5)
    shown = screen.getvalue() if terminal else caplog.text
    assert "50%" in shown and "tokens/s" in shown and ("\x1b" in screen.getvalue()) == terminal


SWEEP = "evaluate -m oracle=data data.length=2 sampler=analytic eval.draws=0 plot.y=[kl,bound] out=sweep"


@pytest.mark.figures
def test_a_sweep_survives_a_failure_skips_what_is_done_and_reports(ddiff_command):
    printed = ddiff_command(f"{SWEEP} sampler.steps=32,0,64", code=1)
    assert "sampler.steps-0: sampler.steps must be" in printed.err and "1 of the sweep's 3 jobs" in printed.err
    assert ddiff_command(f"{SWEEP} sampler.steps=128,32,64").out.count("skipped") == 2
    assert not [path for path in Path("sweep").rglob("*") if "=" in path.name]
    ddiff_command("report runs=sweep out=r")
    rows = {row["sampler.steps"]: row for row in csv.DictReader(Path("r/table.csv").read_text().splitlines())}
    assert (
        rows["0"]["status"] == "failed"
        and float(rows["64"]["kl"]) == read_json("sweep/sampler.steps-64/report.json")["kl"]
    )
    slopes = {
        row["log of"]: float(row["slope"]) for row in csv.DictReader(Path("r/slopes.csv").read_text().splitlines())
    }
    assert slopes["kl"] == pytest.approx(-2, abs=0.1) and Path("r/against_sampler_steps.png").exists()


def test_a_sweep_through_submitit(ddiff_command):
    ddiff_command(f"{SWEEP} hydra/launcher=local sampler.steps=2,4")
    assert [read_json(f"sweep/sampler.steps-{steps}/report.json")["steps"] for steps in (2, 4)] == [2, 4]
    launcher = ddiff_command("train hydra/launcher=slurm hydra.launcher.nodes=2 --cfg hydra -p hydra.launcher").out
    assert "SlurmLauncher" in launcher and "nodes: 2" in launcher


@pytest.mark.parametrize("recipe", ["text8", "openwebtext"])
def test_a_recipe_starts_on_stand_in_data(recipe, ddiff_command):
    import datasets

    write_byte_pairs()
    documents = datasets.Dataset.from_dict({"text": ["ab a b " * 300] * 10})
    datasets.DatasetDict(dict.fromkeys(("train", "validation", "test"), documents)).save_to_disk("stand_in")
    own = "data.tokenizer=bpe data.valid_documents=1" * (recipe == "openwebtext")
    assert compose("train", [f"recipe={recipe}"]).model.width == 768
    ddiff_command(
        f"train recipe={recipe} data.path=stand_in {own} {QUICK} out=run", "train.compile=false", "train.steps=2"
    )
    assert ddiff.load("run").length == {"text8": 256, "openwebtext": 1024}[recipe]
    assert torch.tensor(read_json("run/report.json")["bits_per_token"]).isfinite()
