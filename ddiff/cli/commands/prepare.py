from dataclasses import asdict

from ddiff.cli import schema
from ddiff.core.errors import log
from ddiff.data import prepare


def run(config: schema.Prepare) -> None:
    summary = prepare(out=config.out, **asdict(config.data))
    count, *row = summary["shape"]
    extent = f"{count:,} rows of {' x '.join(map(str, row))} tokens" if row else f"{count:,} tokens"
    log.info(f"{extent}, from a vocabulary of {summary['tokens']:,}; digest {summary['digest']}")
