"""Mini-batches, remote files and the cache."""

import errno
import os
import threading
import tracemalloc
from pathlib import Path

import fsspec
import numpy as np
import pytest
import torch
from fsspec.implementations.memory import MemoryFileSystem

from calmonitor.config.scoring import ScoringSettings
from calmonitor.errors import InputError, UnavailableError
from calmonitor.scoring.pytorch.scorer import cached_scorer
from tests.scoring.support import SIDE, Then, save, scorer_for, small_cnn, usual_logits, write_pictures


@pytest.fixture(scope="module")
def scorer(saved):
    return scorer_for(saved["pt2"], batch_size=8)


@pytest.mark.parametrize("threads", [1, 2])
def test_logits_do_not_depend_on_the_mini_batch(saved, pictures, threads):
    torch.set_num_threads(threads)
    scorer = scorer_for(saved["pt2"], batch_size=16)
    whole = scorer.score(pictures).logits
    order = np.random.default_rng(0).permutation(len(pictures))
    for part in np.split(order, [1, 3, 6]):
        assert np.array_equal(scorer.score([pictures[index] for index in part]).logits, whole[part])


def test_progress_adds_up_with_failures_too(scorer, pictures):
    steps = []
    scorer.score([*pictures, "gone.jpg"], on_progress=steps.append)
    assert steps == [8, 8, 6]


@pytest.mark.parametrize("paths", [[], ["gone.jpg"]])
def test_nothing_to_score(scorer, paths):
    scored = scorer.score(paths)
    assert (scored.logits.shape, scored.ok.size, len(scored.failures)) == ((0, 2), 0, len(paths))


def test_the_model_runs_under_inference_mode(tmp_path, pictures):
    flagged = Then(small_cnn(), lambda z: z * 0 + torch.is_inference_mode_enabled())
    assert scorer_for(save(flagged, tmp_path / "m")).score(pictures).logits.all()


@pytest.mark.parametrize("outputs", ["logits", "probabilities"])
@pytest.mark.parametrize("bad", [float("nan"), float("inf")])
def test_nan_or_infinity_fails_only_that_image(tmp_path, pictures, outputs, bad):
    first = usual_logits(small_cnn(), pictures)[:, 0]
    cut = np.sort(first)[-2:].mean()
    ending = torch.nn.Softmax(1) if outputs == "probabilities" else torch.nn.Identity()
    network = Then(small_cnn(), lambda z: ending(z).masked_fill(z[:, :1] > cut, bad))
    scored = scorer_for(save(network, tmp_path / "m"), outputs=outputs).score(pictures)
    assert list(scored.failures) == [first.argmax()]
    assert "NaN or infinity" in scored.failures[first.argmax()].reason
    assert len(scored.logits) == len(pictures) - 1


def test_images_are_not_kept(saved, tmp_path):
    pooled = torch.nn.Sequential(torch.nn.AdaptiveAvgPool2d(SIDE), small_cnn())
    scorer = scorer_for(save(pooled, tmp_path / "m", shape=(3, 96, 96)), batch_size=8)
    path = write_pictures(tmp_path, [(96, 96)], ".bmp")
    peaks = []
    for count in (150, 600):
        tracemalloc.start()
        scorer.score(path * count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


class Store(MemoryFileSystem):
    """A remote store that lets a test step in before each fetch."""

    protocol = "mock"
    before_fetch = staticmethod(lambda: None)

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("mock://"))

    def cat_file(self, path, *args, **options):
        self.before_fetch()
        return super().cat_file(path, *args, **options)


@pytest.fixture
def urls(pictures):
    fsspec.register_implementation("mock", Store, clobber=True)
    urls = [f"mock://me:hunter2@bucket/{index} [猫]*.png" for index in range(8)]
    for url, path in zip(urls, pictures, strict=False):
        Store().pipe_file(url, Path(path).read_bytes())
    yield urls
    Store().rm("/me:hunter2@bucket", recursive=True)


def test_remote_files_are_fetched_concurrently(scorer, urls, pictures, monkeypatch):
    # No fetch gets past the barrier until all are under way.
    monkeypatch.setattr(Store, "before_fetch", threading.Barrier(len(urls), timeout=30).wait)
    assert np.array_equal(scorer.score(urls).logits, scorer.score(pictures[:8]).logits)


def test_a_missing_remote_file_fails_alone(scorer, urls):
    assert list(scorer.score([urls[0], "mock://bucket/gone.png", urls[1]]).failures) == [1]


def raiser(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize("error", [ConnectionError("refused"), TimeoutError(), PermissionError("expired token")])
def test_a_store_that_is_down_is_no_fault_of_the_images(scorer, urls, monkeypatch, error):
    monkeypatch.setattr(Store, "before_fetch", raiser(error))
    with pytest.raises(UnavailableError, match="Can't fetch mock://") as raised:
        scorer.score(urls)
    assert "hunter2" not in str(raised.value)


def test_a_large_remote_file_is_refused_unfetched(saved, urls, monkeypatch):
    monkeypatch.setattr(Store, "before_fetch", raiser(ConnectionError()))
    assert "max_file_megabytes" in scorer_for(saved["pickle"], max_file_megabytes=1e-4).score(urls).failures[0].reason


def test_an_unknown_kind_of_store(scorer):
    with pytest.raises(InputError, match="Protocol not known"):
        scorer.score(["nonesuch://bucket/a.png"])


def test_a_failing_disk_is_told_from_a_forbidden_file(scorer, pictures, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", raiser(OSError(errno.EACCES, "Permission denied")))
        assert "Permission denied" in scorer.score(pictures).failures[0].reason
        patch.setattr(os, "open", raiser(OSError(errno.EIO, "Input/output error")))
        with pytest.raises(UnavailableError, match="Input/output error"):
            scorer.score(pictures)


def test_a_model_is_loaded_once_for_the_same_scoring_settings(saved, tmp_path):
    class Monitor(ScoringSettings):
        classes: list[str]

    def load(**settings):
        return cached_scorer(saved["pickle"], Monitor(**settings), n_classes=2, code_dir=tmp_path)

    assert load(classes=["a", "b"]) is load(classes=["c", "d"])
    assert load(classes=["a", "b"]) is not load(classes=["a", "b"], preprocess={"size": SIDE})
