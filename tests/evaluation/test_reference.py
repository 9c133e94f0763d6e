"""The brute-force reference cases, through the command line."""

import re
import shutil

import numpy as np
import pytest

from tests.support import REFERENCE, p_value, read_json

CASES = read_json(REFERENCE / "cases.json")
TERMS = ("truncation", "approximation", "discretization", "bound", "kl")


@pytest.fixture(autouse=True)
def in_the_reference_folder(isolated, tmp_path):
    shutil.copytree(REFERENCE, tmp_path, dirs_exist_ok=True)


@pytest.mark.parametrize("case", CASES, ids=range(len(CASES)))
def test_the_terms_and_the_draws_match(case, ddiff_command):
    ddiff_command(f"evaluate {case['args']} eval.draws=0 out=e")
    report = read_json("e/report.json")
    found = {**report, "epsilon": report["theory"]["epsilon"]}
    for key in {*TERMS, "epsilon"} & set(case):
        assert abs(found[key] - case[key]) <= 1e-5 + 1e-3 * case[key], key
    if case.get("law"):
        main = re.search("rate=(uniform|absorbing) .*sampler=(tau_leaping|uniformization)", case["args"])
        ddiff_command(f"sample {case['args']} sampler.denoise=false n={100_000 if main else 10_000} out=s")
        assert p_value(np.load("s/samples.npy"), case["law"], round(len(case["law"]) ** (1 / 3))) > 1e-4


@pytest.mark.parametrize("index", [0, 7, 9, 12, 28])
@pytest.mark.parametrize("method", ["monte_carlo", "data"])
def test_the_estimators_at_their_default_size(index, method, ddiff_command):
    case = CASES[index]
    ddiff_command(f"evaluate {case['args']} eval.method={method} eval.draws=0 out=e")
    report = read_json("e/report.json")
    assert report["method"] == method and report["kl"] is None
    for key in TERMS[:4] if method == "monte_carlo" else ["discretization"]:
        error = report["stderr"].get(key, 0)
        assert abs(report[key] - case[key]) <= 4 * error + 1e-9 and error < 0.1 * case["bound"], key
    if method == "data":
        assert report["truncation"] >= case["truncation"] and report["approximation"] is None
