"""Fetch, decode and prepare images, on several threads where that pays."""

import math
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from calmonitor.config.scoring import ScoringSettings
from calmonitor.scoring.images.decoding import decode
from calmonitor.scoring.images.failures import ImageFailure, UnusableImageError
from calmonitor.scoring.images.files import is_url, read_file
from calmonitor.scoring.images.looks import GreyLines, grey_lines, looks_of
from calmonitor.scoring.pytorch.preprocessing import Preprocessor

_CONCURRENT_FETCHES = 16
_MOST_DECODERS = 8
# PyTorch's threads spin for a while each time that it stops for decoding, so small images are read many at a time.
_SHORTEST_WINDOW, _LONGEST_WINDOW, _VALUES_A_WINDOW = 64, 1024, 2**22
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
        shape = self._preprocessor.shape
        window = max(batch_size, _CONCURRENT_FETCHES)
        if shape:
            window = max(window, _SHORTEST_WINDOW, min(_VALUES_A_WINDOW // math.prod(shape), _LONGEST_WINDOW))
        pool = ThreadPoolExecutor(_CONCURRENT_FETCHES, thread_name_prefix="calmonitor-images")
        try:
            for start in range(0, len(paths), window):
                names = [str(path) for path in paths[start : start + window]]
                large = self._decoders > 1 and self._last_file_bytes >= _BYTES_WORTH_A_THREAD
                # A whole window at once, so that decoding and a model on the CPU don't fight over the cores.
                read = list((pool.map if large or is_url(names[0]) else map)(self._read_one, names))
                if looks is not None:
                    looks[start : start + window] = looks_of([lines for _, lines in read])
                yield from (image for image, _ in read)
        finally:
            pool.shutdown(cancel_futures=True)

    def _read_one(self, path: str) -> tuple[np.ndarray | ImageFailure, GreyLines | None]:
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
                lines, prepared = grey_lines(image), self._preprocessor.prepare(image)
        except UnusableImageError as error:
            return error.failure, None
        if self._preprocessor.shape not in (None, prepared.shape):
            usual = self._preprocessor.shape
            return ImageFailure(f"the transform gave shape {prepared.shape}, not its usual {usual}"), None
        return prepared, lines
