"""From a drawing to a small PNG. Only this module imports matplotlib, and only when something is drawn."""

import io
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from lifmpi.io.table import PathLike
from lifmpi.io.writers.atomic import replacing
from lifmpi.system.extras import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLUE, RED, GREY = "#33608c", "#c8401e", "#777777"
_WIDTH, _DPI = 11.0, 120
_LONGEST_NAME = 32
_FOR_PYPLOT = ContextVar("for_pyplot", default=False)
_STYLE = {
    "text.parse_math": False,  # a column may be called $x^$
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "axes.formatter.limits": (-4, 8),
    "axes.formatter.offset_threshold": 6,
    "image.lut": 96,  # as many shades as the eye tells apart; more only swell the file
    "legend.frameon": False,
}


def require_matplotlib(module: str = "matplotlib") -> ModuleType:
    return require(module, "plot", "drawing a figure")


@contextmanager
def drawing() -> Iterator[None]:
    """Set our style aside from the user's own, which could ask for LaTeX. Figures are made and rendered inside."""
    with require_matplotlib("matplotlib.style").context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def pyplot_figure(draw: Callable[..., "Figure"], *arguments: Any) -> "Figure":
    """Return the figure of `draw(*arguments)` as one of pyplot's, which the user can show or change."""
    # A notebook's backend turns interactive mode on as it starts, which the end of our style would undo.
    require_matplotlib("matplotlib.pyplot").draw_if_interactive()
    token = _FOR_PYPLOT.set(True)
    try:
        with drawing():
            figure = draw(*arguments)
    finally:
        _FOR_PYPLOT.reset(token)
    if "inline" in require_matplotlib().get_backend():
        figure._ipython_display_ = partial(_show_once, figure)  # type: ignore[attr-defined]
    return figure


def _show_once(figure: Any) -> None:
    """A notebook shows a cell's result, and then every figure that is still open."""
    del figure._ipython_display_
    require_matplotlib("matplotlib.pyplot").close(figure)
    sys.modules["IPython.display"].display(figure)


def new_figure(height: float) -> "Figure":
    """All figures have one width, so that they can be stacked. `height` is in inches."""
    is_users = _FOR_PYPLOT.get()
    make = (
        require_matplotlib("matplotlib.pyplot").figure if is_users else require_matplotlib("matplotlib.figure").Figure
    )
    figure = make(figsize=(_WIDTH, height), dpi=_DPI, layout="constrained")
    figure.get_layout_engine().set(w_pad=0.08, h_pad=0.08, wspace=0.05)
    return figure


def label(name: str) -> str:
    """Return a column's name on one short line."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def plain_log_ticks(axis: Any) -> None:
    """Label a logarithmic axis, whose limits are final, without the mathtext that matplotlib would use."""
    ticker = require_matplotlib("matplotlib.ticker")
    decades = np.ptp(np.log10(axis.get_view_interval()))
    if decades < 0.8:
        axis.set_major_locator(ticker.MaxNLocator(5))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 2.4 else (1,), numticks=9))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def pixels(figure: "Figure") -> np.ndarray:
    """Return (height, width, 4) bytes."""
    canvas = require_matplotlib("matplotlib.backends.backend_agg").FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())


def png(picture: np.ndarray) -> bytes:
    """Encode with a palette, at a third of the size. Each new entry is the colour with the greatest total error.

    Pillow's quantisers either tint large areas, such as the grey behind the residuals, or distort rare colours.
    """
    keys = picture.view("<u4")[..., 0] & 0xFFFFFF
    present, counts = np.unique(keys, return_counts=True)
    colours = (present[:, None] >> np.array([0, 8, 16]) & 255).astype(float)
    palette: list[np.ndarray] = []
    errors, nearest = np.full(len(colours), 1e9), np.zeros(1 << 24, np.uint8)
    while len(palette) < 256 and errors.any():
        chosen = colours[np.argmax(errors * counts)]
        distances = ((colours - chosen) ** 2).sum(axis=1)
        nearest[present[distances < errors]] = len(palette)
        errors = np.minimum(errors, distances)
        palette.append(chosen)
    image, file = require_matplotlib("PIL.Image").fromarray(nearest[keys]), io.BytesIO()
    image.putpalette(np.array(palette, np.uint8).tobytes())
    image.save(file, "png")
    return file.getvalue()


def write_png(path: PathLike, pictures: list[np.ndarray]) -> None:
    """Write the pictures one below the other."""
    write_bytes(path, png(np.concatenate(pictures)))


def write_bytes(path: PathLike, content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)
