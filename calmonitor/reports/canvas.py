"""What the pictures share: a figure with no global state, labels that can't break it, and PNG bytes."""

import io
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

# Black, blue and vermilion stay apart for every common kind of colour blindness; line styles repeat the difference.
INK, BLUE, VERMILION, GREY = "#000000", "#0050d0", "#c43e00", "#595959"
FONT = "DejaVu Sans"
_DPI = 150
# Matplotlib shares its fonts and text caches between figures, and is not safe across threads.
_DRAWING = threading.Lock()


@contextmanager
def drawing(width: float, height: float) -> Iterator[Figure]:
    """A white figure, measured in inches."""
    with _DRAWING:
        figure = Figure(figsize=(width, height), dpi=_DPI, facecolor="white")
        figure.set_layout_engine("none")
        yield figure


def add_panel(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    """Placed in inches from the top left corner: a layout engine would take longer than the drawing."""
    across, down = figure.get_size_inches()
    box = (left / across, 1 - (top + height) / down, width / across, height / down)
    panel = figure.add_axes(box, facecolor="white")
    panel.spines[["top", "right"]].set_visible(False)
    panel.spines[["left", "bottom"]].set_color(GREY)
    panel.tick_params(labelsize=8, length=2.5, pad=2, colors=GREY, labelfontfamily=FONT)
    return panel


def write(figure: Figure, left: float, top: float, text: str, *, room: float, size: float = 9, **style: Any) -> None:
    """Put any text on one line of at most `room` inches, at a place in inches from the top left corner."""
    across, down = figure.get_size_inches()
    most = int(room * 72 / (size * (0.66 if style.get("weight") == "bold" else 0.56)))
    text = _drawable(text)
    if len(text) > most:
        # The end is kept as well, as that is where the names of segments differ.
        text = f"{text[: most * 2 // 3]}…{text[-(most // 3 - 1) :]}"
    properties: dict[str, Any] = {"color": INK, "va": "center", **style}
    figure.text(
        left / across, 1 - top / down, text, size=size, family=FONT, parse_math=False, usetex=False, **properties
    )


def png_bytes(figure: Figure) -> bytes:
    return png_with_pieces(figure, [])[0]


def png_with_pieces(figure: Figure, boxes: Sequence[tuple[float, float, float, float]]) -> tuple[bytes, list[bytes]]:
    """The whole, and the part in each box: its left, top, right and bottom, in inches."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    pieces = (image.crop((left * _DPI, top * _DPI, right * _DPI, bottom * _DPI)) for left, top, right, bottom in boxes)
    return _encoded(image), [_encoded(piece) for piece in pieces]


def _encoded(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "PNG", compress_level=3)
    return buffer.getvalue()


def _drawable(text: str) -> str:
    """Characters that the font lacks are spelt as code points: empty boxes would make all such names look alike."""
    return "".join(c if ord(c) in _glyphs() else f"<{ord(c):X}>" for c in " ".join(text.split()))


@cache
def _glyphs() -> frozenset[int]:
    faces = (font_manager.FontProperties(family=FONT, weight=weight) for weight in ("normal", "bold"))
    regular, bold = (font_manager.get_font(font_manager.findfont(face)).get_charmap() for face in faces)
    return frozenset(regular.keys() & bold.keys())
