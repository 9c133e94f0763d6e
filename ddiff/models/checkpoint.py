"""The checkpoint format: a folder of safetensors files and checkpoint.json. docs/formats.md specifies it.

Loading builds only ddiff's own classes from plain values, so a checkpoint can run no code.
"""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

import ddiff
from ddiff.core.devices import Device
from ddiff.core.errors import DdiffError, first_line, log, require
from ddiff.core.files import PathLike, atomic, bundled, read_json, strict
from ddiff.data import DataConfig, Vocabulary
from ddiff.data.known import build_target
from ddiff.models.model import Model
from ddiff.rates import Absorbing, DenseRate, Rate, Redraw, Span, Uniform
from ddiff.scores import ModelConfig, Oracle, Score, Transformer
from ddiff.scores.network import as_network

FORMAT_VERSION = 1
MANIFEST, WEIGHTS = "checkpoint.json", "model.safetensors"
Tensors = dict[str, Tensor]


class DamagedCheckpoint(DdiffError):
    pass


def describe_rate(rate: Rate) -> dict[str, Any]:
    """Any chain outside the redraw family is stored as its matrix, so loading needs neither its file nor its class."""
    if isinstance(rate, Absorbing):
        return {"kind": "absorbing", "tokens": rate.tokens, "start_masked": rate.start_masked}
    if isinstance(rate, Uniform):
        return {"kind": "uniform", "tokens": rate.tokens}
    if isinstance(rate, Redraw):
        return {"kind": "redraw", "stationary": rate.stationary.tolist(), "speed": rate.speed}
    return {"kind": "dense", "matrix": rate.matrix().tolist(), "ordinal": rate.ordinal}


RATES: dict[str, Any] = {
    "absorbing": Absorbing,
    "uniform": Uniform,
    "redraw": lambda stationary, speed: Redraw(torch.tensor(stationary, dtype=torch.float64, device="cpu"), speed),
    "dense": DenseRate,
}


def describe(model: Model) -> dict[str, Any]:
    """All that a checkpoint holds about a model, except its weights."""
    network = model.score.network
    return {
        "network": asdict(network.config) if isinstance(network, Transformer) else None,
        "parameterization": model.score.parameterization,
        "time_scaled": model.score.time_scaled,
        "rate": describe_rate(model.rate),
        "time": asdict(model.span),
        "length": model.length,
        "vocabulary": model.vocabulary.describe(),
        "target": model.target and model.target.describe(),
        "data": model.data and asdict(model.data),
        "digest": model.digest,
    }


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_checkpoint(folder: Path, manifest: dict[str, Any], files: dict[str, Tensors]) -> None:
    """The folder appears whole or not at all."""
    require(not folder.is_dir() or not any(folder.iterdir()), f"{folder} is not empty. Choose a new folder.")
    with atomic(folder) as scratch:
        scratch.mkdir()
        for name, tensors in files.items():
            plain = {key: value.detach().to("cpu", copy=True).contiguous() for key, value in tensors.items()}
            try:
                save_file(plain, scratch / name)
            except SafetensorError as error:
                raise OSError(f"{folder / name} could not be written: {first_line(error)}") from None
        sums = {name: _sha256(scratch / name) for name in files}
        header = {"format_version": FORMAT_VERSION, "ddiff_version": ddiff.__version__, "sha256": sums}
        (scratch / MANIFEST).write_text(json.dumps(strict({**header, **manifest}), indent=1) + "\n")
        for name in files:
            (scratch / name).chmod((scratch / MANIFEST).stat().st_mode)  # safetensors makes its files private


def save(model: Model, folder: PathLike) -> None:
    """Write a checkpoint for sampling, evaluation and fine-tuning into a new or empty folder."""
    require(not isinstance(model.score.network, Oracle), "An oracle has no weights to save: keep its target's file.")
    write_checkpoint(Path(folder).resolve(), describe(model), {WEIGHTS: model.score.network.state_dict()})


@contextmanager
def _intact(folder: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, AttributeError, ValueError, OSError, RuntimeError, SafetensorError) as error:
        if "pip install" in str(error):
            raise
        cause = f"{MANIFEST} lacks {error}." if isinstance(error, KeyError) else first_line(error)
        raise DamagedCheckpoint(f"The checkpoint {folder} is damaged: {cause}") from None


def read_checkpoint(folder: Path, *names: str) -> tuple[dict[str, Any], list[Tensors]]:
    """The manifest and the named tensor files, each checked against its checksum."""
    with _intact(folder):
        manifest = read_json(folder / MANIFEST)
        version = int(manifest["format_version"])
    require(
        version <= FORMAT_VERSION, f"{folder} has format version {version}, from a newer ddiff. Upgrade to load it."
    )
    with _intact(folder):
        for name in names:
            require(_sha256(folder / name) == manifest["sha256"][name], f"{name} does not match its checksum.")
        return manifest, [load_file(folder / name) for name in names]


def run_checkpoints(run: Path) -> list[Path]:
    """A run's checkpoints, newest first."""
    folders = [path for path in (run / "checkpoints").glob("step-*") if re.fullmatch(r"step-\d+", path.name)]
    return sorted(folders, key=lambda path: -int(path.name[5:]))


def _candidates(path: PathLike) -> list[Path]:
    place = Path(path).expanduser()
    if not place.exists() and place.parent == Path("pretrained"):
        place = bundled("checkpoints") / place.name
    require(place.exists(), f"The checkpoint {path} does not exist.")
    place = place.parent if place.name in (MANIFEST, WEIGHTS) else place
    if (place / MANIFEST).exists() or place.name.startswith("step-"):
        return [place]
    found = run_checkpoints(place.parent if place.name == "checkpoints" else place) if place.is_dir() else []
    hint = " For a SEDD folder, run ddiff import first." if (place / "config.json").exists() else ""
    require(found, f"{path} is neither a ddiff checkpoint nor a run that has one.{hint}")
    return found


def load_weights(network: nn.Module, weights: Tensors, source: object) -> None:
    """Strictly: every tensor must be there, with its shape, and no other."""
    shapes, given = (
        {key: list(value.shape) for key, value in part.items()} for part in (network.state_dict(), weights)
    )
    for key in sorted(shapes.keys() | given.keys()):
        found, wanted = given.get(key, "absent"), shapes.get(key, "absent")
        require(found == wanted, f"The weights in {source} do not fit the network: {key} is {found}, not {wanted}.")
    network.load_state_dict(weights)


def _load(folder: Path, module: nn.Module | None) -> Model:
    manifest, (weights,) = read_checkpoint(folder, WEIGHTS)
    require(
        module is not None or manifest.get("network", True), f"{folder} holds your own network: load it with network=."
    )
    with _intact(folder), torch.random.fork_rng([]):
        arguments = dict(manifest["rate"])
        rate = RATES[arguments.pop("kind")](**arguments)
        if module is None:
            module = Score.transformer(ModelConfig(**manifest["network"]), rate).network
        network = as_network(module)
        model = Model(
            Score(network.eval(), rate, manifest["parameterization"], manifest["time_scaled"]),
            Span(**manifest["time"]),
            manifest["length"],
            Vocabulary.from_description(manifest["vocabulary"]),
            manifest["target"] and build_target(manifest["target"]),
            manifest["data"] and DataConfig(**manifest["data"]),
            manifest["digest"],
        )
    load_weights(network, weights, folder)
    return model


def load(
    path: PathLike, device: Device = "cpu", *, precision: str = "float32", network: nn.Module | None = None
) -> Model:
    """Load a checkpoint, a run's newest intact one, `pretrained/text` or `pretrained/known`.

    If it was trained with your own network, pass a new instance of that as `network`.
    """
    *newer, oldest = _candidates(path)
    for folder in newer:
        try:
            return _load(folder, network).to(device, precision)
        except DamagedCheckpoint as error:
            log.warning(f"{error} Trying the one before it.")
    return _load(oldest, network).to(device, precision)
