"""From config nodes to the library's objects."""

import inspect
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, get_type_hints

from pydantic import ConfigDict, TypeAdapter, ValidationError

from ddiff.cli import schema
from ddiff.core.devices import inference_precision
from ddiff.core.errors import DdiffError, import_named, require, suggestion
from ddiff.data import DataConfig, Dataset, KnownData, load_target
from ddiff.data.config import SPLIT_KEYS
from ddiff.data.loading import open_data
from ddiff.evaluation.budget import own_data
from ddiff.models import Model, load, oracle
from ddiff.rates import Absorbing, Rate, Span
from ddiff.sampling import Sampler
from ddiff.sampling.registry import SHARED_OPTIONS

DRAW_OPTIONS = {"denoise": bool, "temperature": float, "top_p": float, "clamp": float | None}


def _typed(key: str, value: Any, annotation: Any) -> Any:
    try:
        return TypeAdapter(annotation, config=ConfigDict(arbitrary_types_allowed=True)).validate_python(value)
    except ValidationError as error:
        raise DdiffError(f"{key}={value}: {error.errors()[0]['msg']}.") from None


def construct(group: str, node: dict[str, Any], spare: tuple[str, ...] = (), **supplied: Callable[[], Any]) -> Any:
    """Call the node's `_target_` with its keys, each checked against the constructor's annotation.

    Keys in `spare` are dropped if it has no use for them. `supplied` fills in arguments that the node leaves null.
    """
    require(isinstance(node, dict) and "_target_" in node, f"{group} must be one of the options in configs/{group}.")
    kind = import_named(node["_target_"])
    parameters, hints = inspect.signature(kind).parameters, get_type_hints(kind.__init__)
    for key in node.keys() - {"_target_", *spare, *parameters}:
        raise DdiffError(f"There is no key {group}.{key}. {suggestion(key, [*parameters, *spare])}")
    arguments: dict[str, Any] = {}
    for key, parameter in parameters.items():
        value = node.get(key)
        if value is None and key in supplied:
            value = supplied[key]()
        elif value is not None:
            value = _typed(f"{group}.{key}", value, hints.get(key, Any))
        require(
            value is not None or parameter.default is not parameter.empty,
            f"This {group} needs {key if key in supplied else f'{group}.{key}'}=.",
        )
        arguments |= {} if value is None else {key: value}
    return kind(**arguments)


def build_rate(node: dict[str, Any] | None, data: Callable[[], Dataset]) -> Rate:
    """The data is asked for only if the rate's own keys leave its size or its stationary law open."""
    if node is None:
        return Absorbing(data().tokens)
    return construct("rate", node, tokens=lambda: data().tokens, stationary=lambda: data().frequencies())


def build_rate_and_data(config: schema.WithModel) -> tuple[Rate, Dataset]:
    """For a new model. The built-in target and a file of ids take their size from a rate that has its own."""
    chosen = replace(config.data, kind="known") if config.data.kind == "auto" else config.data
    any_size = chosen.tokens is None and (chosen.kind == "tokens" or (chosen.kind == "known" and chosen.path is None))
    opened: list[Dataset] = []

    def data(tokens: int | None = None) -> Dataset:
        if not opened:
            opened.append(open_data(replace(chosen, tokens=tokens) if any_size else chosen))
        return opened[0]

    rate = build_rate(config.rate, data)
    return rate, data(rate.tokens)


def build_sampler(config: schema.WithModel) -> Sampler:
    return construct("sampler", config.sampler, (*SHARED_OPTIONS, *DRAW_OPTIONS))


def draw_options(config: schema.WithModel) -> dict[str, Any]:
    return {key: _typed(f"sampler.{key}", config.sampler[key], kind) for key, kind in DRAW_OPTIONS.items()}


def build_span(config: schema.WithModel, default: Span) -> Span:
    T, delta = config.time.T, config.time.delta
    return Span(default.T if T is None else T, default.delta if delta is None else delta)


def data_changes(config: DataConfig) -> dict[str, Any]:
    """The keys that differ from their defaults, in a `data` node that names no kind."""
    return {key: value for key, value in asdict(config).items() if key != "kind" and value != getattr(DataConfig, key)}


def model_data(config: schema.WithModel, model: Model, training: bool = False) -> Dataset:
    """The model's own data, or other data read with its vocabulary. For evaluation, other data is all held out."""
    chosen, changes = config.data, data_changes(config.data)
    if chosen.kind == "auto":
        if not changes:
            return own_data(model)
        if model.target is not None and set(changes) == {"length"}:
            return KnownData(model.target.with_length(changes["length"]), model.vocabulary)
        require(model.data or model.target, "This model does not record its kind of data. Give data= too.")
        chosen = replace(model.data or DataConfig("known"), **changes)
    if chosen.kind != "known" or chosen.path is None:
        tokens = chosen.tokens or (model.rate.tokens if chosen.kind == "known" else None)
        chosen = replace(chosen, length=chosen.length or model.length, tokens=tokens)
    if chosen.kind == "csv":
        chosen = replace(chosen, column=chosen.column or model.vocabulary.column)
    split_given = set(SPLIT_KEYS) & set(changes)
    data = open_data(chosen, model.vocabulary, None if training or split_given else model.digest or "")
    if data.digest == model.digest and model.data and not split_given:  # the training data: keep its split
        split = {key: getattr(model.data, key) for key in SPLIT_KEYS}
        if not split.items() <= asdict(chosen).items():
            data = open_data(replace(chosen, **split), model.vocabulary)
    return data


def check_same_rate(config: schema.WithModel, model: Model) -> None:
    if config.rate is not None:
        own = model.rate.to("cpu")
        given = construct("rate", config.rate, tokens=lambda: own.tokens, stationary=lambda: own.stationary)
        same = given.states == own.states and all(
            getattr(given, key).allclose(getattr(own, key)) for key in ("exit_rates", "stationary")
        )
        require(same, "The checkpoint was trained with another rate, and a score only fits its own. Drop rate=.")


def _build_oracle(config: schema.WithOracle, name: str) -> Model:
    """`name` is a known target's file, or `data` for the target of `data=`."""
    if name != "data" and config.data.kind == "auto":
        own = load_target(name)
        own = own.with_length(config.data.length or own.length)
        return oracle(own, build_rate(config.rate, lambda: KnownData(own)), device=config.device)
    rate, data = build_rate_and_data(config)
    target = data.target if name == "data" else load_target(name)
    if target is None:
        raise DdiffError("oracle=data needs a known target: data=known, or data.markov=true.")
    model = oracle(target.with_length(data.length), rate, device=config.device)
    return replace(model, vocabulary=data.vocabulary) if data.tokens == target.tokens else model


def build_model(config: schema.WithOracle, default: str | None = None) -> Model:
    """From `checkpoint=` or `oracle=`, with the span and the sampler's options that the config gives."""
    require(not (config.checkpoint and config.oracle), "Give checkpoint= or oracle=, not both.")
    if config.oracle is None:
        path = config.checkpoint or default
        require(path, "Give checkpoint= (a run's out will do), or oracle= with a known target's file.")
        model = load(str(path), config.device, precision=config.precision or inference_precision(config.device))
        check_same_rate(config, model)
    else:
        model = _build_oracle(config, config.oracle)
    options = draw_options(config)
    options.pop("denoise")
    return replace(model, span=build_span(config, model.span)).adjusted(**options)
