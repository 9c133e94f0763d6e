from dataclasses import asdict

from ddiff.cli import schema
from ddiff.cli.building import build_model, build_sampler, model_data
from ddiff.core.errors import log
from ddiff.evaluation import evaluate
from ddiff.evaluation.tables import budget_table


def run(config: schema.Evaluate) -> None:
    sampler, model = build_sampler(config), build_model(config)
    data = model_data(config, model)
    report = evaluate(model, data, sampler, seed=config.seed, out=config.out, **asdict(config.eval))
    log.info(budget_table([report]))
