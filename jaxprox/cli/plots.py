"""The files of `--plot`. No window ever opens."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxprox.core.checks import import_extra
from jaxprox.io.files import replacing
from jaxprox.models.traffic import Network

# The line widths of an empty link and of the busiest, in points.
_WIDTHS = 0.3, 5.0
# Each direction of a road is drawn this share of a typical link's length to its right.
_LANE_OFFSET = 0.04


def _figure() -> Any:
    return import_extra("matplotlib.figure", "plot").Figure(figsize=(8, 6), layout="constrained")


def _format(path: str) -> str:
    return Path(path).suffix.lower().removeprefix(".")


def check(path: str) -> None:
    """Raise unless matplotlib is there, and knows this file's ending."""
    if _format(path) not in _figure().canvas.get_supported_filetypes():
        raise ValueError(
            f"--plot {path}: the ending must name a format, such as .png, .pdf or .svg"
        )


def save(path: str, draw: Callable[[Any], Any]) -> None:
    """Write what `draw` puts on a pair of axes, atomically."""
    figure = _figure()
    draw(figure.subplots())
    with replacing(path) as stream:
        figure.savefig(stream, format=_format(path), dpi=150)


def draw_flows(axes: Any, network: Network, ends: np.ndarray, flows: np.ndarray) -> None:
    """A map of the links, wide by flow and coloured by delay. `ends` is `(links, 2, 2)`."""
    along = ends[:, 1] - ends[:, 0]
    lengths = np.hypot(*along.T)
    right = along[:, ::-1] * [1, -1] / np.where(lengths > 0, lengths, 1)[:, None]
    empty, loaded = np.asarray(network.time(0 * flows)), np.asarray(network.time(flows))
    lines = import_extra("matplotlib.collections", "plot").LineCollection(
        ends + _LANE_OFFSET * np.median(lengths) * right[:, None],
        linewidths=np.interp(flows, [0, flows.max() or 1], _WIDTHS),
        array=np.divide(loaded, empty, out=np.ones_like(loaded), where=empty > 0),
        cmap="viridis",
    )
    axes.add_collection(lines)
    axes.autoscale()
    axes.set(aspect="equal", xticks=[], yticks=[], title=f"Link flows, up to {flows.max():,.0f}")
    axes.figure.colorbar(lines, ax=axes, label="travel time over that of the empty link")
