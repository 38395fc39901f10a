"""CIFAR-10 scored once by networks that never saw two of its classes, with each image's novelty by every source.

Images 4,000 to 4,999 of each training class are kept out of training, and join the test images.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import mlflow.pytorch
import numpy as np
import torch
from mlflow.models import infer_signature
from PIL import Image

from benchmarks.streams import table
from calmonitor.config.labelling import DEFAULT_ENCODER
from calmonitor.config.scoring import ScoringSettings
from calmonitor.scoring.pytorch.encoder import load_encoder
from calmonitor.scoring.pytorch.scorer import Scorer
from calmonitor.stats.input_watch.measures import Inputs
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.novelty import MOST_NEIGHBOURS, Neighbours, combined, sketch
from models import cifar
from models.case_study.blur import blurred
from models.network import IMAGE_SHAPE, PREPROCESS, cifar_cnn
from models.train import train

CACHE = Path("build/labelling")
HELD_OUT = {"fliers": cifar.FLIERS, "ships_and_frogs": ("ship", "frog")}
SOURCES = ("model", "encoder", "both")
_TRAINED_ON, _EPOCHS, _BLUR = 4000, 12, 1.0
_DARKENED, _DARK = 2000, 0.4
_SETTINGS = ScoringSettings.model_validate({"preprocess": PREPROCESS})


@dataclass(frozen=True, eq=False)
class Pool:
    """Rows to draw streams from. `known` and `changed` are indices."""

    scores: Floats
    outcomes: Integers
    novelty: Floats
    known: Integers
    changed: Integers


@cache
def case_study_pool() -> Pool:
    """The case study's flier-blind CNN on the test images, with the encoder's novelty as a column."""
    rows = table("cifar10_logits.csv").merge(table("cifar10_novelty.csv"))
    columns = (rows[name].to_numpy() for name in ("logit_no_fliers", "vehicle", "novelty"))
    return Pool(*columns, np.flatnonzero(rows.flier == 0), np.flatnonzero(rows.flier == 1))


@cache
def image_pool(network: str, source: str, change: str = "unseen") -> Pool:
    """`change` is "unseen" or "blur". The neighbours are images apart from all that are drawn."""
    if not (CACHE / f"{network}.npz").exists():
        raise SystemExit("Score the images first: python -m benchmarks.labelling prepare --data CIFAR")
    with np.load(CACHE / "images.npz") as images, np.load(CACHE / f"{network}.npz") as scored:
        kinds, is_blurred, encoded = cifar.Images(np.empty(0), images["kinds"]), images["blurred"], images["features"]
        features = combined(None if source == "encoder" else scored["features"], None if source == "model" else encoded)
        scores = scored["scores"]
    is_unseen = kinds.is_among(HELD_OUT[network])
    known = np.random.default_rng(0).permutation(np.flatnonzero(~is_unseen & ~is_blurred))
    novelty = Neighbours.of(features[known[:MOST_NEIGHBOURS]]).distances(features)
    changed = np.flatnonzero(is_unseen & ~is_blurred if change == "unseen" else is_blurred & ~is_unseen)
    return Pool(scores, kinds.labels(cifar.TWO_CLASSES), novelty, known[MOST_NEIGHBOURS:], changed)


class Watched(NamedTuple):
    """What a monitor measures with the network that never saw fliers, before any recalibration."""

    inputs: Inputs
    outcomes: Integers
    kinds: dict[str, Integers]
    """The rows of each."""


@cache
def watched_inputs(*, with_encoder: bool) -> Watched:
    with np.load(CACHE / "images.npz") as images, np.load(CACHE / "fliers.npz") as own:
        known = _known(images)
        sources = np.append(np.arange(len(images["blurred"])), known[-_DARKENED:])
        kinds, is_blurred = cifar.Images(np.empty(0), images["kinds"][sources]), images["blurred"]
        with np.load(CACHE / "dark.npz") as dark:
            scores, looks = np.append(own["scores"], dark["scores"]), np.vstack([own["looks"], dark["looks"]])
            encoded = np.vstack([images["features"], dark["encoded"]]) if with_encoder else None
            features = combined(np.vstack([own["features"], dark["features"]]), encoded)
    neighbours, others = Neighbours.of(features[known[:MOST_NEIGHBOURS]]), known[MOST_NEIGHBOURS:]
    inputs = Inputs.of(scores, neighbours.distances(features), np.hstack([looks, sketch(features, neighbours)]))
    is_flier, doubt = kinds.is_among(cifar.FLIERS)[: len(is_blurred)], -np.abs(scores[others])
    rows = {
        "known": others,
        "fliers": np.flatnonzero(is_flier & ~is_blurred),
        "blurred": np.flatnonzero(is_blurred & ~is_flier),
        "dogs": others[kinds.is_among(("dog",))[others]],
        "cars and cats": others[kinds.is_among(("automobile", "cat"))[others]],
        "hard": others[doubt > np.quantile(doubt, 0.75)],
        "dark": len(is_blurred) + np.arange(_DARKENED),
    }
    return Watched(inputs, kinds.labels(cifar.TWO_CLASSES), rows)


def _known(images: Mapping[str, np.ndarray]) -> Integers:
    """The sharp images that are no fliers, shuffled."""
    is_flier = cifar.Images(np.empty(0), images["kinds"]).is_among(cifar.FLIERS)
    return np.random.default_rng(0).permutation(np.flatnonzero(~is_flier & ~images["blurred"]))


def prepare(data: Path) -> None:
    """`data` holds train/ and test/, each with the ten class folders."""
    training, test = cifar.load_folder(data / "train"), cifar.load_folder(data / "test")
    is_spare = np.arange(len(training)) % (len(training) // 10) >= _TRAINED_ON
    sharp = _joined(training[is_spare], test)
    images = _joined(sharp, blurred(sharp[::5], _BLUR))
    (CACHE / "images").mkdir(parents=True, exist_ok=True)
    for path, pixels in zip(paths := _paths(len(images)), images.pixels, strict=True):
        Image.fromarray(pixels).save(path)
    for name, held_out in HELD_OUT.items():
        _train(name, training[~is_spare & ~training.is_among(held_out)])
        np.savez(CACHE / name, **_scored(name, paths))
    encoder = load_encoder(DEFAULT_ENCODER, _SETTINGS, code_dir=CACHE, cache=CACHE)
    described = {"kinds": images.kinds, "blurred": np.arange(len(images)) >= len(sharp)}
    np.savez(CACHE / "images", **described, features=encoder.features(paths))
    dark = {str(CACHE / "images" / f"dark-{row}.png"): paths[row] for row in _known(described)[-_DARKENED:]}
    for path, source in dark.items():
        Image.open(source).point(lambda level: round(_DARK * level)).save(path)
    np.savez(CACHE / "dark", **_scored("fliers", list(dark)), encoded=encoder.features(list(dark)))


def _scored(network: str, paths: list[str]) -> dict[str, np.ndarray]:
    scored = _scorer(network).score(paths, with_features=True)
    return {"scores": scored.logits[:, 1] - scored.logits[:, 0], "features": scored.features, "looks": scored.looks}


def cost() -> None:
    """What novelty adds to scoring, as ratios of CPU time."""
    paths, scorer = _paths(MOST_NEIGHBOURS), _scorer("fliers")
    encoder = load_encoder(DEFAULT_ENCODER, _SETTINGS, code_dir=CACHE, cache=CACHE)

    def features(source: str) -> np.ndarray:
        return combined(
            scorer.score(paths, with_features=True).features, encoder.features(paths) if source == "both" else None
        )

    def seconds(source: str | None) -> float:
        neighbours, start = source and Neighbours.of(features(source)), time.process_time()
        neighbours.distances(features(source)) if neighbours else scorer.score(paths)
        return time.process_time() - start

    plain, own = (min(seconds(source) for _ in range(5)) for source in (None, "model"))
    for name, taken in ("no novelty", plain), ("model", own), ("both", seconds("both")):
        print(f"{name:12} {taken / plain:6.2f} times   {1000 * taken / len(paths):6.2f} ms an image")


def _joined(first: cifar.Images, second: cifar.Images) -> cifar.Images:
    return cifar.Images(np.concatenate([first.pixels, second.pixels]), np.concatenate([first.kinds, second.kinds]))


def _paths(count: int) -> list[str]:
    return [str(CACHE / "images" / f"{number}.png") for number in range(count)]


def _train(name: str, images: cifar.Images) -> None:
    if not (weights := CACHE / f"{name}.pt").exists():
        torch.save(
            train(images.pixels, images.labels(cifar.TWO_CLASSES), n_classes=2, epochs=_EPOCHS).state_dict(), weights
        )
    if not (CACHE / name).exists():
        network, example = cifar_cnn().eval(), np.zeros((2, *IMAGE_SHAPE), np.float32)
        network.load_state_dict(torch.load(weights))
        options = {"input_example": example, "signature": infer_signature(example), "pip_requirements": ["torch"]}
        mlflow.pytorch.save_model(network, str(CACHE / name), serialization_format="pt2", **options)


def _scorer(name: str) -> Scorer:
    return Scorer(CACHE / name, _SETTINGS, n_classes=2, code_dir=CACHE)
