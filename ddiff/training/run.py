"""`train`: setting a run up, from its first step or from its last checkpoint."""

import copy
import hashlib
import tempfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torch import nn

from ddiff.core.devices import Device, inference_precision
from ddiff.core.draws import derive_seed, global_seed
from ddiff.core.errors import log, require
from ddiff.core.files import PathLike
from ddiff.core.parallel import join, on_first
from ddiff.data import Dataset, KnownData, Target
from ddiff.models import Model
from ddiff.rates import Absorbing, Rate, Span
from ddiff.sampling import Sampler, make_sampler
from ddiff.scores import ModelConfig, Score
from ddiff.scores.network import as_network
from ddiff.training.config import EvalConfig, OptimConfig, TrainConfig
from ddiff.training.loggers import LoggerConfig, logging_run
from ddiff.training.loop import Run
from ddiff.training.store import Store
from ddiff.training.trainer import Trainer


def _new_model(
    data: Dataset, rate: Rate | None, network: Any, span: Span | None, parameterization: str | None
) -> Model:
    origin: dict[str, Any] = {"target": data.target, "data": data.config, "digest": data.digest}
    if isinstance(network, Model):
        require(rate is None and parameterization is None, "Fine-tuning keeps the model's rate and parameterization.")
        score = replace(network.score, network=copy.deepcopy(network.score.network))
        span = span or network.span
    elif isinstance(network, nn.Module):
        score = Score(as_network(network), rate or Absorbing(data.tokens), parameterization or "posterior")
    else:
        config = ModelConfig.sized(network) if isinstance(network, str) else network
        config = replace(config, parameterization=parameterization or config.parameterization)
        score = Score.transformer(config, rate or Absorbing(data.tokens))
    require(
        score.rate.tokens == data.tokens,
        f"The rate matrix has {score.rate.tokens} tokens, but the data has {data.tokens}.",
    )
    return Model(score, span or Span.default(score.rate), data.length, data.vocabulary, **origin)


def train(
    data: Dataset | Target,
    rate: Rate | None = None,
    network: str | ModelConfig | nn.Module | Model = "tiny",
    *,
    span: Span | None = None,
    parameterization: str | None = None,
    optim: OptimConfig | None = None,
    sampler: str | Sampler = "tau_leaping",
    evaluation: EvalConfig | None = None,
    logger: str | LoggerConfig = "jsonl",
    seed: int = 0,
    device: Device = "auto",
    out: PathLike | None = None,
    **options: Any,
) -> Model:
    """Train, and return the model with the averaged weights. `options` are the `train.*` keys, such as `steps`.

    `network` is a size, a ModelConfig, your own module, or a Model to fine-tune. The default noise is absorbing.
    With `out`, the run keeps its checkpoints, metrics and report there, and resumes if it has begun.
    """
    dataset = KnownData(data) if isinstance(data, Target) else data
    config, optim = TrainConfig(**options), optim or OptimConfig()
    evaluation = evaluation or EvalConfig(hooks=[] if out is None else EvalConfig().hooks)
    logger = LoggerConfig(logger) if isinstance(logger, str) else logger
    where = join(device)
    with tempfile.TemporaryDirectory() as scratch:
        with global_seed(derive_seed(seed, "weights"), where):
            model = _new_model(dataset, rate, network, span, parameterization)
        model = model.to(where, inference_precision(where, config.precision))
        trainer = Trainer(model, dataset, config, optim, seed)
        settings = {"train": asdict(config), "optim": asdict(optim), "seed": seed, "init": _fingerprint(network)}
        store = Store(on_first(lambda: Path(scratch if out is None else out).expanduser()), trainer, settings)
        run = Run(trainer, store, make_sampler(sampler), evaluation)
        with store.locked():
            state = store.resume()
            weights = sum(parameter.numel() for parameter in model.score.network.parameters())
            shape = f"{dataset.tokens:,} tokens, length {dataset.length}, batch {trainer.batch_size}"
            log.info(f"Training {weights:,} parameters on {where}: {shape}")
            shown = {key: store.description[key] for key in ("network", "time", "length", "data")}
            shown |= {**settings, "rate": type(model.rate).__name__}
            with logging_run(store.out, logger, state.run_id, trainer.step, shown) as record:
                run.loop(state, record)
                trainer.averaged().score.network.eval()
                if out is not None:
                    run.finish(model)
    return model


def _fingerprint(network: Any) -> str | None:
    """A digest of the weights that fine-tuning starts from."""
    if not isinstance(network, Model):
        return None
    digest = hashlib.sha256()
    for value in network.score.network.state_dict().values():
        digest.update(value.cpu().numpy().tobytes())
    return digest.hexdigest()[:16]
