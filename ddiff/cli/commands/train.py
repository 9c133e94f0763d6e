from dataclasses import asdict

from ddiff.cli import schema
from ddiff.cli.building import build_data, build_rate, build_sampler, build_span, check_same_rate, model_data
from ddiff.models import Model, load
from ddiff.rates import Span
from ddiff.scores import ModelConfig
from ddiff.training import train


def run(config: schema.Train) -> None:
    sampler = build_sampler(config)
    if config.time.T is not None:
        Span(config.time.T, config.time.delta or 0)  # refused before any data is read
    network: Model | ModelConfig
    if config.checkpoint:
        network = load(config.checkpoint)
        check_same_rate(config, network)
        data, rate, span = model_data(config, network, training=True), None, network.span
    else:
        data = build_data(config)
        network, rate = config.model, build_rate(config.rate, data)
        span = Span.default(rate)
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
