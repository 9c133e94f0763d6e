"""Forward chains, the clock they run on, and their constants."""

from ddiff.rates.base import Rate, Time, Transition
from ddiff.rates.custom import Custom
from ddiff.rates.dense import DenseRate
from ddiff.rates.ordinal import Gaussian, Lattice
from ddiff.rates.redraw import Absorbing, Hypercube, Marginal, Redraw, Uniform
from ddiff.rates.time import Span

__all__ = [
    "Absorbing",
    "Custom",
    "DenseRate",
    "Gaussian",
    "Hypercube",
    "Lattice",
    "Marginal",
    "Rate",
    "Redraw",
    "Span",
    "Time",
    "Transition",
    "Uniform",
]
