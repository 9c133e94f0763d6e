from pathlib import Path

from ddiff.cli import schema
from ddiff.cli.building import build_model, build_sampler, model_data
from ddiff.core.errors import log
from ddiff.evaluation import plan
from ddiff.evaluation.tables import columns, number


def run(config: schema.Plan) -> None:
    sampler, model = build_sampler(config), build_model(config)
    result = plan(
        model,
        model_data(config, model),
        sampler,
        tolerance=config.tolerance,
        measure=config.measure,
        method=config.eval.method,
        effort=config.eval.effort,
        samples=config.eval.samples,
        seed=config.seed,
        out=config.out,
    )
    rows = [
        [key, *(number(side[key], side["stderr"].get(key)) for side in (result.default, vars(result)))]
        for key in ("discretization", "bound", "kl")
        if result.default[key] is not None
    ]
    log.info(f"{result.steps} steps of {result.sampler}, in nats per sequence (method {result.method})")
    log.info(columns([["", "default grid", "plan"], *rows]))
    for note in result.notes:
        log.warning(note)
    if result.kept_default:
        log.info("No grid measured better than the default, so the plan keeps it.")
    else:
        log.info(f"The plan lowers the bound by {number(result.gain, result.stderr['gain'])} nats.")
    log.info(
        f"Uniformization has no discretization cost, at about {result.uniformization_nfe:.0f} evaluations a sequence."
    )
    log.info(f"Use the plan with sampler={result.sampler} sampler.grid={Path(config.out) / 'plan.json'}")
