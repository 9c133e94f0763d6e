"""Redraw the paper's first figure: walks whose jumps come from a Poisson random measure.

The intensity is 50 f(t) towards each neighbour. Usage: python scripts/poisson_paths.py OUT.png
"""

import sys
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from ddiff import Lattice
from ddiff.core.drawing import figure
from ddiff.sampling.paths import forward_intensity, simulate

SITES, SCALE = 101, 50
PROFILES: dict[str, Callable[[Tensor], Tensor]] = {
    "f(t) = exp(-4t)": lambda t: torch.exp(-4 * t),
    "f(t) = sin(2 pi t)^4": lambda t: torch.sin(2 * torch.pi * t) ** 4,
}


def main(path: Path) -> None:
    neighbours, start = forward_intensity(Lattice(SITES)), torch.full((3, 1), SITES // 2)
    with figure(path, len(PROFILES)) as panels:
        for axes, (title, f) in zip(panels, PROFILES.items(), strict=True):

            def intensity(x: Tensor, t: Tensor, f: Callable[[Tensor], Tensor] = f) -> Tensor:
                return SCALE * f(t)[:, None, None] * neighbours(x, t)

            paths = simulate(intensity, start, [0.0, 1.0], bound=2 * SCALE)
            t = torch.linspace(0, 1, 2000)
            axes.plot(t, torch.stack([paths.at(now)[:, 0] for now in t.tolist()]) - SITES // 2, linewidth=1)
            axes.set(title=title, xlabel="t", ylabel="position")
            right = axes.twinx()
            right.plot(t, SCALE * f(t), "k--", linewidth=1)
            right.set_ylabel("intensity 50 f(t), dashed")
            right.grid(False)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "poisson_paths.png"))
