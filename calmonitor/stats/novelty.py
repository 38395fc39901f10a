"""How unlike the reference set an image is: its mean cosine distance to the nearest few, in a space of features.

Features are too many to store for each image. Their *sketch* is enough to see their mean move.
"""

import hashlib
import io
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from calmonitor.stats.log_odds import Floats, Integers

Features = NDArray[np.float32]
# It bounds the memory, and the time for each image, whatever the reference set.
MOST_NEIGHBOURS = 2500
_NEAREST = 5
# With more weight, hard but familiar images crowd out the new kinds.
_OWN_WEIGHT = 0.75
_ROWS_AT_ONCE = 512
SKETCH_WIDTH = 48
_POWER_STEPS, _RIDGE = 3, 1e-3


def combined(own: Features | None, encoded: Features | None) -> Features | None:
    """The monitored network's features beside an encoder's. Each sees kinds of novelty that the other misses."""
    parts = [weight * _unit(part) for weight, part in ((_OWN_WEIGHT, own), (1, encoded)) if part is not None]
    return np.hstack(parts) if parts else None


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The features of familiar images."""

    features: NDArray[np.float16]

    @classmethod
    def of(cls, features: Features) -> Self:
        return cls(_unit(features).astype(np.float16))

    def distances(self, features: Features, own: Integers | None = None) -> Floats:
        """`own` has, for each row, the neighbour that is the row itself or of its group and so doesn't count, or -1."""
        found = np.empty(len(features))
        nearest = max(1, min(_NEAREST, len(self.features) - 1))
        for start in range(0, len(features), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            likeness = _unit(features[rows]) @ self._directions.T
            if own is not None:
                likeness[own[rows] >= 0, own[rows][own[rows] >= 0]] = -1
            likeness.partition(-nearest, axis=1)
            found[rows] = 1 - likeness[:, -nearest:].mean(axis=1, dtype=np.float64)
        return found

    @cached_property
    def _directions(self) -> Features:
        """Made unit length again, or their rounding would drown the small distances of a fixed camera."""
        return _unit(self.features.astype(np.float32))

    @cached_property
    def axes(self) -> Features:
        """`SKETCH_WIDTH` columns that span about what the first principal components do.

        Stored sketches rest on them. Unlike eigenvectors, a few steps of power iteration come out alike on any machine.
        """
        centred, axes = self.features - self.features.mean(axis=0, dtype=np.float64), _signs(self.features.shape[1])
        ridge = _RIDGE * float(np.mean(np.sum(centred**2, axis=0))) + 1e-9
        for _ in range(_POWER_STEPS if len(axes) > SKETCH_WIDTH else 0):
            axes, triangle = np.linalg.qr(centred.T @ (centred @ axes) + ridge * axes)
            axes = axes * np.sign(np.diag(triangle))
        return axes.astype(np.float32)

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.to_bytes()).hexdigest()[:16]

    def to_bytes(self) -> bytes:
        """NumPy's .npy format, with no pickle."""
        np.save(file := io.BytesIO(), self.features.astype("<f2"), allow_pickle=False)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        return cls(np.load(io.BytesIO(stored), allow_pickle=False))


def sketch(features: Features, neighbours: Neighbours | None) -> Features:
    """Each row's place along the main axes of the `neighbours`, or with none along random ones."""
    return _unit(features) @ (neighbours.axes if neighbours else _signs(features.shape[1]).astype(np.float32))


def _signs(width: int) -> Floats:
    """Shape (width, SKETCH_WIDTH). They come from a hash, which no library can change."""
    bits = np.unpackbits(np.frombuffer(hashlib.shake_128(b"sketch").digest(width * SKETCH_WIDTH // 8), np.uint8))
    return 2.0 * bits.reshape(width, SKETCH_WIDTH) - 1


def _unit(features: Features) -> Features:
    features = np.nan_to_num(features, posinf=0, neginf=0)
    return features / np.maximum(np.linalg.norm(features, axis=1, keepdims=True), np.float32(1e-12))
