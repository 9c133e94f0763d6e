from dataclasses import asdict

from ddiff.cli import schema
from ddiff.cli.building import build_rate_and_data, build_sampler, build_span, check_same_rate, draw_options, model_data
from ddiff.core.errors import log
from ddiff.models import Model, load
from ddiff.rates import Span
from ddiff.scores import ModelConfig
from ddiff.training import train


def run(config: schema.Train) -> None:
    sampler = build_sampler(config)
    usual = {"denoise": True, "temperature": 1, "top_p": 1, "clamp": None}
    for key, value in draw_options(config).items():
        if value != usual[key]:
            log.warning(f"sampler.{key} has no effect on training or its report. Give it to sample or evaluate.")
    if config.time.T is not None:
        Span(config.time.T, config.time.delta or 0)  # refused before any data is read
    network: Model | ModelConfig
    if config.checkpoint:
        network = load(config.checkpoint)
        check_same_rate(config, network)
        data, rate, span = model_data(config, network, training=True), None, network.span
    else:
        rate, data = build_rate_and_data(config)
        network, span = config.model, Span.default(rate)
    train(
        data,
        rate,
        network,
        span=build_span(config, span),
        optim=config.optim,
        sampler=sampler,
        evaluation=config.eval,
        logger=config.logger,
        seed=config.seed,
        device=config.device,
        out=config.out,
        **asdict(config.train),
    )
