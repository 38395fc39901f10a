"""Chart state as bytes: compressed JSON, with arrays kept bit for bit. Nothing in it can run code."""

import base64
import json
import zlib
from typing import Any

import numpy as np

from calmonitor.errors import InputError
from calmonitor.stats.formats import check_format

FORMAT = 1


def pack(state: dict[str, Any]) -> bytes:
    return zlib.compress(json.dumps({"format": FORMAT, **state}, default=_pack_array).encode(), level=1)


def unpack(stored: bytes) -> dict[str, Any]:
    try:
        state = json.loads(zlib.decompress(stored), object_hook=_unpack_array)
    except (zlib.error, TypeError, ValueError):
        raise InputError("These bytes are not a saved chart, or were damaged. Give what to_bytes() returned.") from None
    check_format(state, FORMAT, "chart")
    return state


def _pack_array(array: np.ndarray) -> dict[str, Any]:
    return {"float64": base64.b64encode(array.astype("<f8").tobytes()).decode(), "shape": array.shape}


def _unpack_array(stored: dict[str, Any]) -> Any:
    if stored.keys() != {"float64", "shape"}:
        return stored
    return np.frombuffer(base64.b64decode(stored["float64"]), "<f8").astype(np.float64).reshape(stored["shape"])
