import csv
from pathlib import Path

import pytest

from tests.support import read_json

SWEEP = "evaluate -m oracle=data data.length=2 sampler=analytic eval.draws=0 plot.y=[kl,bound] out=sweep"


def read_csv(path):
    return csv.DictReader(Path(path).read_text().splitlines())


@pytest.mark.figures
def test_a_sweep_survives_a_failure_skips_what_is_done_and_reports(ddiff_command):
    printed = ddiff_command(f"{SWEEP} sampler.steps=32,0,64", code=1)
    assert "sampler.steps-0: sampler.steps must be" in printed.err and "1 of the sweep's 3 jobs" in printed.err
    assert ddiff_command(f"{SWEEP} sampler.steps=128,32,64").out.count("skipped") == 2
    assert not [path for path in Path("sweep").rglob("*") if "=" in path.name]
    ddiff_command("report runs=sweep out=r")
    rows = {row["sampler.steps"]: row for row in read_csv("r/table.csv")}
    assert rows["0"]["status"] == "failed"
    assert float(rows["64"]["kl"]) == read_json("sweep/sampler.steps-64/report.json")["kl"]
    slopes = {row["log of"]: float(row["slope"]) for row in read_csv("r/slopes.csv")}
    assert slopes["kl"] == pytest.approx(-2, abs=0.1) and Path("r/against_sampler_steps.png").exists()


def test_a_sweep_through_submitit(ddiff_command):
    ddiff_command(f"{SWEEP} hydra/launcher=local sampler.steps=2,4")
    assert [read_json(f"sweep/sampler.steps-{steps}/report.json")["steps"] for steps in (2, 4)] == [2, 4]
    launcher = ddiff_command("train hydra/launcher=slurm hydra.launcher.nodes=2 --cfg hydra -p hydra.launcher").out
    assert "SlurmLauncher" in launcher and "nodes: 2" in launcher
