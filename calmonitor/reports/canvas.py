"""What the pictures share: a sheet with no global state, labels that can't break it, and PNG bytes.

Matplotlib draws the lines and Pillow the words: Matplotlib's text and ticks would take a third of a small pass.
"""

import io
import threading
from bisect import bisect
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

# Black, blue and vermilion stay apart for every common kind of colour blindness; line styles repeat the difference.
INK, BLUE, VERMILION, GREY = "#000000", "#0050d0", "#c43e00", "#595959"
_DPI = 150
_TICK_PIXELS = 5
_LONGEST_TEXT = 300
# Neither Matplotlib nor a FreeType font is safe across threads.
_DRAWING = threading.Lock()

Align = Literal["left", "center", "right", "upright"]
"""Which part of a text is at its place. "upright" is centred, and reads from bottom to top."""
Box = tuple[float, float, float, float]


class Label(NamedTuple):
    text: str
    place: tuple[float, float]
    """In pixels from the top left corner."""
    font: ImageFont.FreeTypeFont
    color: str
    align: Align


class Sheet:
    """A white picture. Places on it are in inches from the top left corner."""

    def __init__(self, width: float, height: float) -> None:
        self.width, self.height = width, height
        self.figure = Figure(figsize=(width, height), dpi=_DPI, facecolor="white")
        self.figure.set_layout_engine("none")
        self.labels: list[Label] = []
        self._ticks: list[Box] = []

    def add_panel(self, left: float, top: float, width: float, height: float) -> Axes:
        """Placed by hand, as a layout engine would take longer than the drawing. `mark_axes` gives it its ticks."""
        box = (left / self.width, 1 - (top + height) / self.height, width / self.width, height / self.height)
        panel = self.figure.add_axes(box, facecolor="white")
        panel.spines[["top", "right"]].set_visible(False)
        panel.spines[["left", "bottom"]].set_color(GREY)
        panel.xaxis.set_visible(False)
        panel.yaxis.set_visible(False)
        return panel

    def mark_axes(self, panel: Axes, across: Mapping[float, str], upward: Mapping[float, str]) -> None:
        """Put a tick and its label at each of these values. The panel's limits and scales must be final."""
        corner, font, foot = (panel.get_xlim()[0], panel.get_ylim()[0]), _font(8, False), self.height * _DPI
        for value, text in across.items():
            x, y = panel.transData.transform((value, corner[1])).round()
            self._ticks.append((x, foot - y, x, foot - y + _TICK_PIXELS))
            self.labels.append(Label(text, (x, foot - y + 3.5 * _TICK_PIXELS), font, GREY, "center"))
        for value, text in upward.items():
            x, y = panel.transData.transform((corner[0], value)).round()
            self._ticks.append((x - _TICK_PIXELS, foot - y, x, foot - y))
            self.labels.append(Label(text, (x - 2 * _TICK_PIXELS, foot - y), font, GREY, "right"))

    def write(
        self,
        left: float,
        top: float,
        text: str,
        *,
        room: float,
        size: float = 9,
        bold: bool = False,
        color: str = INK,
        align: Align = "left",
    ) -> float:
        """Put any text on one line of at most `room` inches, and return the inches that it takes."""
        font, text = _font(size, bold), shortened(drawable(text), _LONGEST_TEXT)
        if font.getlength(text) > room * _DPI:
            shorter = [shortened(text, most) for most in range(len(text))]
            text = shorter[max(bisect(shorter, room * _DPI, key=font.getlength) - 1, 0)]
        self.labels.append(Label(text, (left * _DPI, top * _DPI), font, color, align))
        return font.getlength(text) / _DPI

    def png(self) -> bytes:
        return self.png_with_pieces([])[0]

    def png_with_pieces(self, boxes: Sequence[Box]) -> tuple[bytes, list[bytes]]:
        """The whole, and the part in each box: its left, top, right and bottom."""
        canvas = FigureCanvasAgg(self.figure)
        canvas.draw()
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        pen = ImageDraw.Draw(image)
        for tick in self._ticks:
            pen.line(tick, GREY, width=2)
        for label in self.labels:
            _paint(pen, label)
        image = _in_few_colours(image)
        pieces = (image.crop((a * _DPI, b * _DPI, c * _DPI, d * _DPI)) for a, b, c, d in boxes)
        return _encoded(image), [_encoded(piece) for piece in pieces]


@contextmanager
def drawing(width: float, height: float) -> Iterator[Sheet]:
    with _DRAWING:
        yield Sheet(width, height)


def _paint(pen: ImageDraw.ImageDraw, label: Label) -> None:
    text, (x, y), font, color, align = label
    if align != "upright":
        # The mark keeps a line that starts with an Arabic or Hebrew name from being laid out from right to left.
        pen.text(
            (x, y),
            f"\N{LEFT-TO-RIGHT MARK}{text}",
            color,
            font,
            anchor={"left": "lm", "center": "mm", "right": "rm"}[align],
        )
        return
    length, height = round(font.getlength(text)), round(2 * font.size)
    ImageDraw.Draw(strip := Image.new("L", (length, height))).text((0, height / 2), text, 255, font, anchor="lm")
    pen.bitmap((round(x - height / 2), round(y - length / 2)), strip.rotate(90, expand=True), color)


def _in_few_colours(image: Image.Image) -> Image.Image:
    """With a palette, a PNG is written four times as fast, and is under half the size."""
    few = image.quantize(method=Image.Quantize.FASTOCTREE)
    # Each entry is a mean of near colours, which would leave the paper slightly grey.
    few.putpalette([255 if level > 250 else level for level in few.getpalette() or ()])
    return few


def _encoded(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "PNG", compress_level=3)
    return buffer.getvalue()


def shortened(text: str, most: int) -> str:
    """The end is kept as well, as that is where the names of segments differ."""
    return text if len(text) <= most else f"{text[: most * 2 // 3]}…{text[len(text) + 1 - most // 3 :]}"


def drawable(text: str) -> str:
    """Characters that the font lacks are spelt as code points: empty boxes would make all such names look alike."""
    return "".join(c if ord(c) in _glyphs() else f"<{ord(c):X}>" for c in " ".join(text.split()))


@cache
def _font(points: float, bold: bool) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(_font_file(bold), points * _DPI / 72)


def _font_file(bold: bool) -> str:
    """Matplotlib brings this font with it."""
    return str(
        font_manager.findfont(font_manager.FontProperties(family="DejaVu Sans", weight="bold" if bold else "normal"))
    )


@cache
def _glyphs() -> frozenset[int]:
    regular, bold = (font_manager.get_font(_font_file(each)).get_charmap() for each in (False, True))
    return frozenset(regular.keys() & bold.keys())
