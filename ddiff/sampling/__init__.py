"""Grids, the sampling loop, one file for each sampler, and jump paths."""

from ddiff.sampling.analytic import Analytic
from ddiff.sampling.base import GridSampler, KernelSampler, Sampler, Step, Walk
from ddiff.sampling.drawing import FREE, Samples, draw
from ddiff.sampling.euler import Euler
from ddiff.sampling.moves import Jump
from ddiff.sampling.registry import make_sampler
from ddiff.sampling.tau_leaping import TauLeaping
from ddiff.sampling.trapezoidal import Trapezoidal
from ddiff.sampling.uniformization import Uniformization

__all__ = [
    "FREE",
    "Analytic",
    "Euler",
    "GridSampler",
    "Jump",
    "KernelSampler",
    "Sampler",
    "Samples",
    "Step",
    "TauLeaping",
    "Trapezoidal",
    "Uniformization",
    "Walk",
    "draw",
    "make_sampler",
]
