"""A pt2 archive names the device of every tensor, and PyTorch loads it onto no other."""

import io
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

_GPU = re.compile(rb'("(?:as_)?device":\s*)\{\s*"type":\s*"(?:cuda|mps|xpu)",\s*"index":\s*(?:\d+|null)\s*\}')
_CPU = rb'\1{"type": "cpu", "index": null}'


@contextmanager
def for_the_cpu(model_dir: Path, archive: Path) -> Iterator[Path]:
    """The model's folder or, if it was exported on a GPU, a copy that names the CPU instead."""
    if not archive.exists() or not _names_a_gpu(archive):
        yield model_dir
        return
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, "model")
        shutil.copytree(model_dir, copy, ignore=shutil.ignore_patterns(archive.name))
        with zipfile.ZipFile(archive) as source, zipfile.ZipFile(copy / archive.relative_to(model_dir), "w") as target:
            for name in source.namelist():
                target.writestr(name, _on_the_cpu(name, source.read(name)))
        yield copy


def _names_a_gpu(archive: Path) -> bool:
    with zipfile.ZipFile(archive) as records:
        return any(_GPU.search(records.read(name)) for name in records.namelist() if name.endswith(".json"))


def _on_the_cpu(name: str, record: bytes) -> bytes:
    if name.endswith(".json"):
        return _GPU.sub(_CPU, record)
    if not name.endswith(".pt") or not record:
        return record
    # The example inputs. Only tensors are unpickled, so this runs none of the model's code.
    saved = io.BytesIO()
    torch.save(torch.load(io.BytesIO(record), map_location="cpu", weights_only=True), saved)
    return saved.getvalue()
