"""The error budget, the paper's terms, planning, and figures."""

from ddiff.evaluation.analysis import analyze
from ddiff.evaluation.budget import evaluate
from ddiff.evaluation.planning import Plan, plan
from ddiff.evaluation.report import Report
from ddiff.evaluation.sweeps import report_runs

__all__ = ["Plan", "Report", "analyze", "evaluate", "plan", "report_runs"]
