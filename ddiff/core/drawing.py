"""The common look of figures."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ddiff.core.files import atomic

PALETTE = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555"]


def _plain_log_labels(axis: Any) -> None:
    """0.01 in place of a typeset power: easier to read, and much faster to draw."""
    from matplotlib import ticker

    if axis.get_scale() == "log" and isinstance(axis.get_major_locator(), ticker.LogLocator):
        low, high = sorted(axis.get_view_interval())
        decades = ticker.LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5))
        axis.set_major_locator(decades if high > 6 * low else ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(ticker.NullLocator())


@contextmanager
def figure(path: Path, panels: int = 1, columns: int = 3, size: tuple[float, float] = (5, 3.8)) -> Iterator[list[Any]]:
    """Yield the axes of a figure that is saved at `path` afterwards. `size` is one panel's, in inches."""
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.rcsetup import cycler

    style: Any = {
        "axes.prop_cycle": cycler(color=PALETTE),
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.titlesize": 11,
        "grid.alpha": 0.25,
        "legend.frameon": False,
        "legend.fontsize": 9,
    }
    columns = min(columns, panels)
    rows = -(-panels // columns)
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas = Figure((size[0] * columns, size[1] * rows), layout="constrained")
        yield [canvas.add_subplot(rows, columns, index + 1) for index in range(panels)]
        for axes in canvas.axes:
            for axis in (axes.xaxis, axes.yaxis):
                _plain_log_labels(axis)
        with atomic(path) as scratch:
            canvas.savefig(scratch, dpi=110)


def literal(text: object) -> str:
    """A user's text as a label: no dollar sign starts a formula, and no underscore hides it."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped
