"""What every picture shares: its axes, legend and colours."""

from typing import Any

import numpy as np

from jaxgoldstein._core.status import Status
from jaxgoldstein._output.result import Result
from jaxgoldstein._output.summary import is_readable

MAX_CURVES = 100


# A status has the same colour in every figure.
COLOURS = {status: f"C{digit}" for status, digit in zip(Status, "2401356879", strict=True)}


def check_drawable(result: Any) -> None:
    if not isinstance(result, Result):
        raise TypeError(
            f"`result` must be from `minimize`, `sweep` or `fit`, not a {type(result).__name__}."
        )
    if not is_readable(result) or result.status.size == 0:
        raise ValueError("`result` holds no numbers to draw. Plot it outside `jit` and `vmap`.")


def load_pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "`jaxgoldstein.plot` needs matplotlib. Run `pip install matplotlib`."
        ) from error
    return pyplot


def axes_or_new(ax: Any) -> Any:
    return load_pyplot().subplots(layout="constrained")[1] if ax is None else ax


def legend_beside(ax: Any) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def literal(name: str) -> str:
    """Matplotlib would read the text between two dollar signs as mathematics."""
    return name.replace("$", r"\$")


def by_status(result: Result) -> dict[Status, np.ndarray]:
    codes = np.ravel(result.status)
    return {Status(code): codes == code for code in np.unique(codes)}
