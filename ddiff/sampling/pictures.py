"""A trajectory as a picture."""

from pathlib import Path

import numpy as np

from ddiff.core.drawing import figure
from ddiff.rates import Rate

SHOWN = 3


def _round_times(times: list[float]) -> tuple[np.ndarray, list[str]]:
    """The frames at which the time passes a round number, spaced well apart, and those numbers."""
    marks = [digit * 10.0**power for power in range(6, -10, -1) for digit in (5, 2, 1)]
    marks = [mark for mark in marks if times[-2] <= mark <= times[0] and (mark >= 1 or f"{mark:e}"[0] == "1")]
    frames = np.interp(np.negative(marks), np.negative(times), np.arange(len(times)))
    _, kept = np.unique(frames // (len(times) / 24), return_index=True)
    return frames[kept], [f"{marks[index]:g}" for index in kept]


def plot_trajectory(path: Path, trajectory: np.ndarray, times: list[float], rate: Rate) -> None:
    """Time runs down the page. Each token has a colour, and the mask is white."""
    colours = "viridis" if rate.ordinal else "turbo"
    with figure(path, min(SHOWN, trajectory.shape[1]), size=(4.5, 4.5)) as panels:
        for index, axes in enumerate(panels):
            tokens = np.ma.masked_equal(trajectory[:, index], rate.tokens)
            shades = tokens / max(1, rate.tokens - 1) if rate.ordinal else (0.1 + tokens * 0.618034) % 1
            axes.imshow(shades, colours, vmin=0, vmax=1, aspect="auto", interpolation="nearest")
            axes.set_yticks(*_round_times(times))
            axes.locator_params(axis="x", integer=True)
            axes.grid(False)
            title = f"sample {index + 1}" + " (white: masked)" * rate.masked
            axes.set(title=title, xlabel="position", ylabel="noise t (sampling runs downward)")
