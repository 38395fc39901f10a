"""Small pictures for reports."""

import io

from calmonitor.config.scoring import ScoringSettings
from calmonitor.errors import CalmonitorError
from calmonitor.scoring.images.decoding import decode
from calmonitor.scoring.images.failures import UnusableImageError
from calmonitor.scoring.images.files import read_file

_LIMITS = ScoringSettings()


def thumbnail(path: str, size: int = 96) -> bytes | None:
    """An upright JPEG with no side longer than `size`, or None when the image can't be had any more."""
    try:
        data = read_file(str(path), _LIMITS.max_file_megabytes)
        image = decode(data, mode="RGB", max_megapixels=_LIMITS.max_megapixels)
    except (UnusableImageError, CalmonitorError):
        return None
    image.thumbnail((size, size))
    image.info.clear()
    jpeg = io.BytesIO()
    image.save(jpeg, "JPEG", quality=90, subsampling=0)
    return jpeg.getvalue()
