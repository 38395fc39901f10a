"""From a file's bytes to a whole, upright, 8-bit picture.

Pillow decodes: it is what models are usually trained through, and torchvision has deprecated its own decoders.
"""

import contextlib
import io
import struct

import numpy as np
from PIL import Image, ImageFile, ImageOps, UnidentifiedImageError

from calmonitor.scoring.images import jpeg
from calmonitor.scoring.images.failures import UnusableImageError, briefly
from calmonitor.scoring.images.formats import PILLOW_FORMATS


def decode(data: bytes, *, mode: str, max_megapixels: float, exif_rotation: bool = True) -> Image.Image:
    """The first frame of an image in `mode` ("RGB" or "L"), or UnusableImageError."""
    if not data:
        raise UnusableImageError("the file is empty", may_be_incomplete=True)
    _set_pillow_switches(max_megapixels)
    data = jpeg.without_padding(data)
    try:
        plain = jpeg.decode_if_small_and_plain(data)
        image = plain or Image.open(io.BytesIO(data), formats=PILLOW_FORMATS)
        check_pixels(image.width * image.height, max_megapixels)
        image.load()
        if jpeg.ends_early(image, data):
            raise UnusableImageError("truncated: the JPEG's data ends before its picture does", may_be_incomplete=True)
        if exif_rotation and plain is None:
            _turn_upright(image)
        return _convert(image, mode)
    except UnusableImageError:
        raise
    except Image.DecompressionBombError as error:
        raise UnusableImageError(f"far more pixels than `max_megapixels`, which is {max_megapixels:g}") from error
    except UnidentifiedImageError as error:
        reason = f"not an image in a format that is read ({', '.join(PILLOW_FORMATS)})"
        raise UnusableImageError(reason, may_be_incomplete=True) from error
    except Exception as error:
        # Damaged files make Pillow raise OSError, SyntaxError, ValueError, struct.error and more.
        raise UnusableImageError(f"truncated or damaged ({briefly(error)})", may_be_incomplete=True) from error


def check_pixels(pixels: float, max_megapixels: float, when: str = "") -> None:
    if pixels > max_megapixels * 1e6:
        raise UnusableImageError(f"{pixels / 1e6:,.1f} megapixels{when}, and `max_megapixels` is {max_megapixels:g}")


def _set_pillow_switches(max_megapixels: float) -> None:
    # Both are global, and training code that a transform imports often turns the first one on.
    ImageFile.LOAD_TRUNCATED_IMAGES = False
    if Image.MAX_IMAGE_PIXELS is not None:
        Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, int(max_megapixels * 1e6))


def _turn_upright(image: Image.Image) -> None:
    # Damaged metadata is common, and viewers show such a picture as it is stored.
    with contextlib.suppress(SyntaxError, ValueError, TypeError, LookupError, ArithmeticError, OSError, struct.error):
        ImageOps.exif_transpose(image, in_place=True)


def _convert(image: Image.Image, mode: str) -> Image.Image:
    if image.mode.startswith("I;16"):
        # Pillow's own conversion clips at 255, which turns nearly every 16-bit picture white.
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    elif image.mode in ("I", "F"):
        raise UnusableImageError("signed, 32-bit or floating-point pixels have no fixed range: save with 8 or 16 bits")
    # Transparency is dropped, as in torchvision's ImageFolder. Left in, it makes Pillow warn on palette images.
    image.info.pop("transparency", None)
    return image if image.mode == mode else image.convert(mode)
