from dataclasses import replace

from ddiff.cli import schema
from ddiff.cli.building import construct
from ddiff.core.errors import log, require, require_counts
from ddiff.core.files import flatten
from ddiff.data.loading import open_data
from ddiff.evaluation import analyze
from ddiff.evaluation.tables import columns, number, paragraph

DEFAULT_TOKENS = 2


def run(config: schema.Analyze) -> None:
    require_counts("", tokens=config.tokens, length=config.length)
    data, wanted = None, config.data
    if wanted.kind != "auto" or wanted.path or config.oracle:
        wanted = replace(wanted, kind="known", path=wanted.path or config.oracle) if wanted.kind == "auto" else wanted
        data = open_data(replace(wanted, length=wanted.length or config.length, tokens=wanted.tokens or config.tokens))
    tokens = data.tokens if data else config.tokens
    rate = construct(
        "rate", config.rate, tokens=lambda: tokens or DEFAULT_TOKENS, stationary=lambda: data and data.frequencies()
    )
    require(tokens in (None, rate.tokens), f"The rate matrix has {rate.tokens} tokens, not {tokens}.")
    length = data.length if data else config.length or 1
    report = analyze(rate, length, config.accuracy, data.target if data else None, seed=config.seed, out=config.out)
    log.info(columns([[key, number(value)] for key, value in flatten(report).items() if not isinstance(value, list)]))
    for note in report["notes"]:
        log.info(paragraph(f"Note: {note}"))
