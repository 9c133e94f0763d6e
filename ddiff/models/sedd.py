"""Importing the checkpoints that Lou, Meng and Ermon publish for SEDD."""

import math
import re
from dataclasses import replace
from pathlib import Path

import torch
from safetensors.torch import load_file

from ddiff.core.errors import DdiffError, first_line, import_extra, log, require, require_choice
from ddiff.core.files import PathLike, read_json
from ddiff.data import Vocabulary
from ddiff.data.tokenizers import open_tokenizer
from ddiff.models.checkpoint import Tensors, load_weights, save
from ddiff.models.model import Model
from ddiff.rates import Absorbing, Span, Uniform
from ddiff.scores import ModelConfig, Score

GPT2_TOKENS = 50257
WEIGHT_FILES = ("model.safetensors", "pytorch_model.bin")
SIZE_KEYS = {"blocks": "n_blocks", "width": "hidden_size", "heads": "n_heads", "time_width": "cond_dim"}
ARCHITECTURE = ModelConfig(
    parameterization="direct",
    time_conditioning=True,
    time_features="linear",
    qk_norm=False,
    absolute_positions=False,
    tanh_gelu=True,
)
RENAMED = {
    r"^(module\.|_orig_mod\.)+": "",
    r"vocab_embed\.embedding": "embedding.weight",
    r"sigma_map\.mlp": "time",
    r"norm1": "attention_norm",
    r"norm2": "mlp_norm",
    r"attn_": "attention.",
    r"output_layer\.norm_final": "norm",
    r"output_layer\.adaLN_modulation": "norm.modulation",
    r"output_layer\.linear": "head",
}


def _folder(source: PathLike) -> Path:
    path = Path(source).expanduser()
    if path.exists() or not re.fullmatch(r"\w[\w.-]*/[\w.-]+", str(source)) or path.parent.exists():
        require(path.is_dir(), f"{source} is not a folder.")
        return path
    hub = import_extra("huggingface_hub", "hub")
    try:
        return Path(hub.snapshot_download(str(source), allow_patterns=["*.json", "merges.txt", *WEIGHT_FILES]))
    except Exception as error:  # network and hub errors share no base class
        raise DdiffError(f"{source} is not a folder, and the hub did not give it: {first_line(error)}") from None


def _read_weights(folder: Path) -> Tensors:
    path = next((folder / name for name in WEIGHT_FILES if (folder / name).exists()), None)
    if path is None:
        raise DdiffError(f"{folder} holds neither {' nor '.join(WEIGHT_FILES)}.")
    try:
        weights = load_file(path) if path.suffix == ".safetensors" else torch.load(path, "cpu", weights_only=True)
        return {key: value.float() for key, value in weights.items()}
    except Exception:  # whatever a damaged or hostile pickle raises
        raise DdiffError(f"{path} is damaged or holds more than plain tensors. Pickled code is never run.") from None


def _renamed(weights: Tensors) -> Tensors:
    ours = {}
    for key, value in weights.items():
        for pattern, name in RENAMED.items():
            key = re.sub(pattern, name, key)
        if "adaLN_modulation" in key:  # one layer for both branches there, one for each here
            for branch, half in zip(("attention", "mlp"), value.chunk(2), strict=True):
                ours[key.replace("adaLN_modulation", f"{branch}_norm.modulation")] = half
        elif not key.endswith("inv_freq"):
            ours[key] = value
    return ours


def _vocabulary(folder: Path, tokenizer: str | None, tokens: int) -> Vocabulary:
    if tokenizer is None and any((folder / name).exists() for name in ("tokenizer.json", "vocab.json")):
        tokenizer = str(folder)
    if tokenizer is None:
        if tokens == GPT2_TOKENS:
            log.warning("No tokenizer given, so samples will be token ids. For text, import with tokenizer=gpt2.")
        return Vocabulary.integers(tokens)
    vocabulary = Vocabulary(open_tokenizer(tokenizer), format="text")
    require(vocabulary.size == tokens, f"The tokenizer has {vocabulary.size} tokens, but the model has {tokens}.")
    return vocabulary


def import_sedd(source: PathLike, out: PathLike | None = None, tokenizer: str | None = None) -> Model:
    """Convert a SEDD folder or hub name. With `out`, also save it there as a checkpoint."""
    folder = _folder(source)
    config = read_json(folder / "config.json")
    try:
        tokens = config["tokens"]
        graph = config["graph"]["type"]
        noise = config["noise"]
        shape = config["model"]
        require_choice("graph.type", graph, ("absorb", "uniform"))
        require_choice("noise.type", noise["type"], ("loglinear", "geometric"))
        geometric = noise["type"] == "geometric"
        span = Span(float(noise["sigma_max"]), float(noise["sigma_min"])) if geometric else Span(-math.log(1e-3))
        sizes = {ours: shape[theirs] for ours, theirs in SIZE_KEYS.items()}
        architecture = replace(ARCHITECTURE, **sizes)
        rate = Absorbing(tokens, start_masked=True) if graph == "absorb" else Uniform(tokens)
        score = replace(Score.transformer(architecture, rate), time_scaled=bool(shape.get("scale_by_sigma")))
        length = int(shape["length"])
    except (KeyError, TypeError) as error:
        raise DdiffError(f"{folder / 'config.json'} is not a SEDD config: {error} is missing or wrong.") from None
    load_weights(score.network.eval(), _renamed(_read_weights(folder)), folder)
    model = Model(score, span, length, _vocabulary(folder, tokenizer, tokens))
    if out is not None:
        save(model, out)
    return model
