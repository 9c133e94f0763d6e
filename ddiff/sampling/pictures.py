"""A trajectory as a picture."""

from pathlib import Path

import numpy as np

from ddiff.core.drawing import figure
from ddiff.rates import Rate

SHOWN = 3


def plot_trajectory(path: Path, trajectory: np.ndarray, times: list[float], rate: Rate) -> None:
    """Time runs down the page. Each token has a colour, and the mask is white."""
    with figure(path, min(SHOWN, trajectory.shape[1]), size=(4.5, 4.5)) as panels:
        for index, axes in enumerate(panels):
            tokens = np.ma.masked_equal(trajectory[:, index], rate.tokens)
            shades = tokens / max(1, rate.tokens - 1) if rate.ordinal else (0.1 + tokens * 0.618034) % 1
            axes.imshow(
                shades,
                cmap="viridis" if rate.ordinal else "turbo",
                vmin=0,
                vmax=1,
                aspect="auto",
                interpolation="nearest",
            )
            ticks = np.linspace(0, len(times) - 1, 9).round().astype(int)
            axes.set_yticks(ticks, [f"{times[tick]:.2g}" for tick in ticks])
            axes.locator_params(axis="x", integer=True)
            axes.grid(False)
            axes.set(
                title=f"sample {index + 1}" + " (white: masked)" * rate.masked, xlabel="position", ylabel="noise t"
            )
