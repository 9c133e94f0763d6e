import io
import logging
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import ddiff
from ddiff.cli.arguments import protect
from ddiff.cli.help import COMMANDS
from ddiff.cli.launch import compose
from ddiff.core import progress
from ddiff.data.tokenizers import Bytes
from ddiff.data.vocabulary import Vocabulary
from ddiff.scores.transformer import SIZES
from tests.data.test_readers import write_byte_pairs
from tests.support import QUICK, random_model, read_json, read_lines, write_prose


@pytest.mark.figures
def test_the_main_job_on_a_known_target(ddiff_command, few_candidates):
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


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_whose_keys_exist(command, ddiff_command):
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
