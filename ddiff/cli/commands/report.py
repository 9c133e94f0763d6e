from dataclasses import asdict

from ddiff.cli import schema
from ddiff.core.errors import log, require
from ddiff.evaluation import report_runs


def run(config: schema.Report) -> None:
    require(config.runs, "Give runs= with a run's or a sweep's folder.")
    log.info(str(report_runs(str(config.runs), config.out, **asdict(config.plot))))
