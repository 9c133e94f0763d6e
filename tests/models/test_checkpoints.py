import json
import re
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file

import ddiff
from ddiff.data.readers import builtin_text
from tests.support import FIXTURES, RATES, make_rate, random_model, read_json, read_lines

X, T = torch.tensor([[0, 1, 1]]), torch.tensor([0.7])


def edit(path, **changes):
    Path(path).write_text(json.dumps({**read_json(path), **changes}))


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("parameterization", ["posterior", "direct"])
def test_a_model_comes_back_whole(rate, parameterization):
    model = random_model(make_rate(rate), parameterization)
    ddiff.save(model, "m")
    loaded = ddiff.load("m")
    assert loaded.log_score(X, T).equal(model.log_score(X, T)) and loaded.sample(20, 4).equal(model.sample(20, 4))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (
            lambda: Path("m/model.safetensors").write_bytes(Path("m/model.safetensors").read_bytes()[:-1] + b"x"),
            "checksum",
        ),
        (lambda: Path("m/model.safetensors").unlink(), "damaged"),
        (lambda: Path("m/checkpoint.json").write_text("{"), "damaged"),
        (lambda: edit("m/checkpoint.json", format_version=2), "newer ddiff"),
        (lambda: edit("m/checkpoint.json", rate={"kind": "os.system", "command": "touch ran"}), "damaged"),
        (
            lambda: edit("m/checkpoint.json", rate={"kind": "uniform", "tokens": 4}),
            "embedding.weight is .3, 16., not .4, 16.",
        ),
    ],
)
def test_loading_is_strict(damage, message):
    ddiff.save(random_model(ddiff.Uniform(3)), "m")
    damage()
    with pytest.raises(ddiff.DdiffError, match=message):
        ddiff.load("m")


def test_saving_overwrites_nothing():
    Path("m").mkdir()
    Path("m/notes").write_text("mine")
    with pytest.raises(ddiff.DdiffError, match="not empty"):
        ddiff.save(random_model(ddiff.Uniform(3)), "m")
    assert Path("m/notes").read_text() == "mine"


@pytest.mark.parametrize("graph", ["absorb", "uniform"])
@pytest.mark.parametrize("pickled", [False, True])
def test_an_imported_sedd_model_gives_the_authors_log_scores(graph, pickled, ddiff_command):
    shutil.copytree(FIXTURES / "sedd" / graph, "sedd")
    edit("sedd/config.json", some_future_key=1)
    if pickled:
        torch.save(load_file("sedd/model.safetensors"), "sedd/pytorch_model.bin")
        Path("sedd/model.safetensors").unlink()
    ddiff_command("import source=sedd out=m")
    expected = {key: torch.tensor(value) for key, value in read_json("sedd/expected.json").items()}
    model = ddiff.load("m")
    torch.testing.assert_close(model.log_score(expected["x"], expected["t"]), expected["log_score"], atol=1e-4, rtol=0)
    assert model.sample(20, sampler="uniformization").max() < 11
    if graph == "absorb":
        assert (ddiff.sample(model, 8, grid=[0.1, 0.05], trajectory=True).trajectory[0] == 11).all()
    report = ddiff.evaluate(model, ddiff.Corpus(torch.randint(11, (100, 3)), 11), steps=4, effort=1e-3)
    assert 3 < report.bits_per_token < 1000


class Hostile:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_an_import_runs_no_pickled_code_and_needs_every_weight():
    shutil.copytree(FIXTURES / "sedd" / "absorb", "sedd")
    weights = load_file("sedd/model.safetensors")
    save_file({key: value for key, value in weights.items() if "linear.bias" not in key}, "sedd/model.safetensors")
    with pytest.raises(ddiff.DdiffError, match="head.bias is absent"):
        ddiff.import_sedd("sedd")
    Path("sedd/model.safetensors").unlink()
    torch.save({"weight": Hostile()}, "sedd/pytorch_model.bin")
    with pytest.raises(ddiff.DdiffError, match="never run"):
        ddiff.import_sedd("sedd")
    assert not Path("ran").exists()


def test_a_hub_name_is_downloaded(monkeypatch):
    import huggingface_hub

    monkeypatch.setattr(huggingface_hub, "snapshot_download", lambda name, **_: FIXTURES / "sedd" / name.split("/")[1])
    assert ddiff.import_sedd("someone/absorb").rate.masked


def test_format_1_still_opens_and_resumes(ddiff_command):
    shutil.copytree(FIXTURES / "format_1", ".", dirs_exist_ok=True)
    expected, model = read_json("expected.json"), ddiff.load("run")
    log_score = model.log_score(torch.tensor(expected["x"]), torch.tensor(expected["t"]))
    torch.testing.assert_close(log_score, torch.tensor(expected["log_score"]), atol=1e-4, rtol=0)
    assert model.decode(expected["x"]) == expected["text"]
    assert ddiff.sample(model, 2, "analytic", grid="plan.json", denoise=False).nfe <= 3
    assert "model.convolution: 0 -> 3" in ddiff_command(expected["command"], "model.convolution=3", code=1).err
    assert "Resuming from step 4" in ddiff_command(expected["command"]).out
    assert [record["loss"] for record in read_lines("run/metrics.jsonl")] == pytest.approx(expected["losses"], rel=1e-3)


def test_the_pretrained_models_are_good():
    assert ddiff.evaluate(ddiff.load("pretrained/known"), draws=0).kl < 0.02
    model = ddiff.load("pretrained/text")
    known = set(re.findall("[a-z]+", builtin_text().lower()))
    words = re.findall("[a-z]+", " ".join(model.decode(model.sample(8, sampler="uniformization"))).lower())
    long = [word for word in words if len(word) >= 5]
    assert sum(word in known for word in words) > len(words) / 2 and sum(word in known for word in long) > len(long) / 6
