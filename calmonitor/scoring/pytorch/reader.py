"""Fetch, decode and prepare images, on several threads where that pays."""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat

import numpy as np
import torch

from calmonitor.config.scoring import ScoringSettings
from calmonitor.scoring.images.decoding import decode
from calmonitor.scoring.images.failures import ImageFailure, UnusableImageError
from calmonitor.scoring.images.files import is_url, read_file
from calmonitor.scoring.images.looks import looks_of
from calmonitor.scoring.pytorch.preprocessing import Preprocessor

_CONCURRENT_FETCHES = 16
_MOST_DECODERS = 8
_SHORTEST_WINDOW = 64
# Decoding a smaller file is mostly Python, so threads would only queue for the interpreter's lock.
_BYTES_WORTH_A_THREAD = 8_000


class ImageReader:
    def __init__(self, settings: ScoringSettings, preprocessor: Preprocessor) -> None:
        self._settings = settings
        self._preprocessor = preprocessor
        # Fewer than the fetches, since a picture at full size takes far more memory than its file.
        self._decoders = min(torch.get_num_threads(), _MOST_DECODERS)
        self._decoder_slots = threading.Semaphore(self._decoders)
        self._last_file_bytes = _BYTES_WORTH_A_THREAD

    def read(
        self, paths: Sequence[str], batch_size: int, looks: np.ndarray | None = None
    ) -> Iterator[np.ndarray | ImageFailure]:
        """A prepared image or a failure for each path, in order. Only a window of them is held at a time.

        `looks` has a row for each path, which is filled in as the image is decoded.
        """
        window = max(batch_size, _SHORTEST_WINDOW if self._preprocessor.shape else _CONCURRENT_FETCHES)
        pool = ThreadPoolExecutor(_CONCURRENT_FETCHES, thread_name_prefix="calmonitor-images")
        try:
            for start in range(0, len(paths), window):
                names = [str(path) for path in paths[start : start + window]]
                large = self._decoders > 1 and self._last_file_bytes >= _BYTES_WORTH_A_THREAD
                places = repeat(None) if looks is None else looks[start : start + window]
                # A whole window at once, so that decoding and a model on the CPU don't fight over the cores.
                yield from list((pool.map if large or is_url(names[0]) else map)(self._read_one, names, places))
        finally:
            pool.shutdown(cancel_futures=True)

    def _read_one(self, path: str, looks: np.ndarray | None) -> np.ndarray | ImageFailure:
        settings = self._settings
        try:
            data = read_file(path, settings.max_file_megabytes)
            self._last_file_bytes = len(data)
            with self._decoder_slots:
                image = decode(
                    data,
                    mode=self._preprocessor.mode,
                    max_megapixels=settings.max_megapixels,
                    exif_rotation=settings.preprocess.exif_rotation,
                )
                if looks is not None:
                    looks[:] = looks_of(image)
                prepared = self._preprocessor.prepare(image)
        except UnusableImageError as error:
            return error.failure
        if self._preprocessor.shape not in (None, prepared.shape):
            return ImageFailure(f"the transform gave shape {prepared.shape}, not its usual {self._preprocessor.shape}")
        return prepared
