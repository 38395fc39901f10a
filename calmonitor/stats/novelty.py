"""How unlike the reference set an image is: its mean cosine distance to the nearest few, in a space of features."""

import hashlib
import io
from dataclasses import dataclass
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


def combined(own: Features | None, encoded: Features | None) -> Features | None:
    """The monitored network's features beside an encoder's. Each sees kinds of novelty that the other misses."""
    parts = [weight * unit_length(part) for weight, part in ((_OWN_WEIGHT, own), (1, encoded)) if part is not None]
    return np.hstack(parts) if parts else None


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The features of familiar images."""

    features: NDArray[np.float16]

    @classmethod
    def of(cls, features: Features) -> Self:
        return cls(unit_length(features).astype(np.float16))

    def distances(self, features: Features, own: Integers | None = None) -> Floats:
        """`own` has, for each row, the neighbour that is the row itself or of its group and so doesn't count, or -1."""
        # Made unit length again, or their rounding would drown the small distances of a fixed camera.
        known, found = unit_length(self.features.astype(np.float32)).T, np.empty(len(features))
        nearest = max(1, min(_NEAREST, len(self.features) - 1))
        for start in range(0, len(features), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            likeness = unit_length(features[rows]) @ known
            if own is not None:
                likeness[own[rows] >= 0, own[rows][own[rows] >= 0]] = -1
            likeness.partition(-nearest, axis=1)
            found[rows] = 1 - likeness[:, -nearest:].mean(axis=1, dtype=np.float64)
        return found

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


def unit_length(features: Features) -> Features:
    """Each row scaled to a length of 1, with 0 for what is not a finite number."""
    features = np.nan_to_num(features, posinf=0, neginf=0)
    return features / np.maximum(np.linalg.norm(features, axis=1, keepdims=True), np.float32(1e-12))
