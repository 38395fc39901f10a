"""Finding a recalibration in MLflow. A run holds it, as it can outgrow a tag, and the model version points there."""

import base64
import json
from dataclasses import dataclass, replace

from calmonitor.documents import Document
from calmonitor.errors import InputError
from calmonitor.monitoring.sites import tag_prefix
from calmonitor.state.documents import StoredRecalibration
from calmonitor.stats.novelty import Neighbours
from calmonitor.stats.recalibration.adjustment import pack, unpack
from calmonitor.tracking import runs
from calmonitor.tracking.connection import Tracking
from calmonitor.tracking.registry import read_tag

RECALIBRATION_FILE = "recalibration.json"
NEIGHBOURS_FILE = "neighbours.npy"
POINTER, ADJUSTMENT = "stored_at", "adjustment"


@dataclass(frozen=True)
class Pointer(Document):
    run_id: str
    basis: str
    created_at: float

    def download(self, tracking: Tracking) -> StoredRecalibration:
        stored = StoredRecalibration.from_dict(json.loads(runs.read_file(tracking, self.run_id, RECALIBRATION_FILE)))
        return replace(stored, created_at=self.created_at)

    def download_neighbours(self, tracking: Tracking) -> Neighbours:
        return Neighbours.from_bytes(runs.read_file(tracking, self.run_id, NEIGHBOURS_FILE))


def find_pointer(prefix: str, tags: dict[str, str], bases: list[str]) -> Pointer | None:
    """The one among a model version's tags, if it is valid for one of `bases`. `prefix` is from `tag_prefix`."""
    tag = f"{prefix}.{POINTER}"
    if not (text := read_tag(tags, tag)):
        return None
    try:
        pointer = Pointer.from_dict(json.loads(text))
    except ValueError:
        raise InputError(f"The model version's tag {tag} has been edited. Run `calmonitor calibrate` again.") from None
    return pointer if pointer.basis in bases else None


def in_registry(
    tracking: Tracking, monitor_name: str, tags: dict[str, str], bases: list[str], site: str | None = None
) -> StoredRecalibration | None:
    """The owner's, or with `site` the one that another site stored beside it, with what `adapt` serves on top."""
    prefix = tag_prefix(monitor_name, site)
    if (pointer := find_pointer(prefix, tags, bases)) is None:
        return None
    stored, tag = pointer.download(tracking), f"{prefix}.{ADJUSTMENT}"
    digest, _, packed = (read_tag(tags, tag) or "").partition(" ")
    if digest != stored.digest or not packed:
        return stored
    try:
        adjusted = stored.with_adjustment(unpack(base64.b64decode(packed, validate=True)))
        assert adjusted.adjusted_fit
    except (ValueError, IndexError):
        raise InputError(f"The model version's tag {tag} has been edited. Delete it, and run a pass.") from None
    return adjusted


def adjustment_tag(served: StoredRecalibration) -> str:
    """The digest of the fit that `adapt` has adjusted and, if it has, the adjustment in base 64."""
    packed = "" if served.adjustment is None else base64.b64encode(pack(served.adjustment)).decode()
    return f"{served.digest} {packed}".strip()
