"""What Image.open doesn't do for JPEGs: skip its own overhead, and notice a picture that ends early."""

import io
import struct

from PIL import Image

_START, _END = b"\xff\xd8", b"\xff\xd9"
_START_OF_SCAN = 0xFFDA
_FRAMES = {0xFFC0, 0xFFC2}  # baseline and progressive
_TABLES_AND_REMARKS = {0xFFC4, 0xFFDB, 0xFFDD, 0xFFE0, 0xFFFE}
_MODE_OF_COMPONENTS = {1: "L", 3: "RGB"}
_SMALL_PIXELS = 256 * 256
_MID_GREY = (128, (128, 128, 128))


def without_padding(data: bytes) -> bytes:
    """A download may reserve a file's space with zeros, and libjpeg would decode those as the rest of the picture."""
    return data.rstrip(b"\0") if data.startswith(_START) else data


def decode_if_small_and_plain(data: bytes) -> Image.Image | None:
    """A small, whole JPEG with no metadata, straight from Pillow's decoder. None for any other file.

    On small images, Image.open spends longer on parsing tables in Python than libjpeg does on the picture.
    """
    if not data.startswith(_START):
        return None
    mode, width, height = None, 0, 0
    position = len(_START)
    try:
        while (segment := struct.unpack_from(">HH", data, position))[0] != _START_OF_SCAN:
            marker, length = segment
            if marker in _FRAMES and mode is None:
                bits, height, width, components = struct.unpack_from(">BHHB", data, position + 4)
                if bits != 8 or components not in _MODE_OF_COMPONENTS:
                    return None
                mode = _MODE_OF_COMPONENTS[components]
            elif marker not in _TABLES_AND_REMARKS:
                return None
            position += 2 + length
        if mode is None or not 0 < width * height <= _SMALL_PIXELS:
            return None
        return Image.frombytes(mode, (width, height), data, "jpeg", mode, "")
    except (struct.error, ValueError):
        return None


def ends_early(image: Image.Image, data: bytes) -> bool:
    """Whether `data` is a JPEG that was cut and then given an end marker, which libjpeg silently fills with grey.

    A picture may really end in grey. Bytes put before the marker tell the two apart: a whole scan ignores them.
    """
    if not data.startswith(_START) or image.getpixel((image.width - 1, image.height - 1)) not in _MID_GREY:
        return False
    extended = data[: data.rfind(_END)] + b"\x55" * 64 + _END
    return Image.open(io.BytesIO(extended), formats=["JPEG"]).tobytes() != image.tobytes()
