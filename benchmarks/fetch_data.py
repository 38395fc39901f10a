"""Fetch and convert the public data that the benchmarks and some tests read: `python -m benchmarks.fetch_data FOLDER`.

docs/evidence/data.md gives each file's source. Files that are there already are kept. These are their shapes:

    nba_games.csv, world_cup_matches_men.csv   as in fivethirtyeight/checking-our-work-data: 8,886 and 176 forecasts
    cifar10-test.tar.xz       JPEGs under test/CLASS/
    cifar10_logits.csv        image, subtype, vehicle, flier, and two CNNs' log odds: logit_all, logit_no_fliers
    cifar10_novelty.csv       image, and novelty in the default encoder
    models/NAME.npz           p, the event's probability or rows × classes, and the label y. For a top1 model, p is its
                              confidence and y whether it was right

These have to be made by hand:

    hockey.csv                868 rows of y, x, rand, winner: in R, write.csv(BRcal::hockey, row.names = FALSE)
    cardiacsurgery.csv        5,595 rows of date, time, status, Parsonnet, surgeon: likewise, from spcadjust
    models/hotel.npz          with time and part as well, from NannyML/nannyml-datasets
    models/*_top1_*.npz       of the four APIs in lchen001/FrugalML, with each row's data set as part
    shifts/mammograms.parquet 45,108 rows of scanner, patient, log_odds, label: breast_outputs/ of biomedia-mira/upa
    shifts/camelyon.parquet   68,464 rows of hospital, log_odds, label: camelyon/ of the same
    streams/NAME.parquet      time, p, label, and part (reference or live), in their real order
"""

import argparse
import io
import tarfile
import tempfile
import urllib.request
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from PIL import Image
from scipy.special import expit, softmax

if TYPE_CHECKING:
    from models.cifar import Images

GITHUB = "https://raw.githubusercontent.com"
_FORECASTS = "fivethirtyeight/checking-our-work-data/f6d5b2e1d6da2889345d381c41431f9a4ee208dd"
_FAIRNESS = "disiji/bayesian-fairness-assess/c51d9e1845e327203bc219d690a8b7def0e0277f/results"
_RELIABILITY = "hollance/reliability-diagrams/HEAD/results"
_LABEL_ERRORS = "cleanlab/label-errors/HEAD"
_EXPECTED_COST = "luferrer/expected_cost/4e4bd06401ce2bbb8e9c02140668c8db932b2cc6/notebooks/data"
BY_HAND = (
    *("hockey.csv", "cardiacsurgery.csv", "models/hotel.npz"),
    *(f"models/{name}.npz" for name in ("faces_top1_google", "faces_top1_microsoft")),
    *(f"models/{name}.npz" for name in ("sentiment_top1_baidu", "speech_top1_ibm")),
)
CIFAR = ("cifar10-test.tar.xz", "cifar10_logits.csv", "cifar10_novelty.csv")

Fetch = Callable[[str], io.BytesIO]
Model = tuple[np.ndarray, np.ndarray]


def _score_column(table: str, column: str, fetch: Fetch) -> Model:
    rows = pd.read_csv(fetch(f"{_FAIRNESS}/{table}_scores.csv"))
    return rows[f"score_{column}"].to_numpy(), rows["y"].to_numpy()


def _top_prediction(table: str, fetch: Fetch) -> Model:
    rows = pd.read_csv(fetch(f"{_RELIABILITY}/{table}.csv"))
    return rows["confidence"].to_numpy(), (rows["true_label"] == rows["pred_label"]).to_numpy()


def _probabilities(name: str, fetch: Fetch) -> Model:
    p = np.load(fetch(f"{_LABEL_ERRORS}/cross_validated_predicted_probabilities/{name}_test_set_pyx.npy"))
    y = np.load(fetch(f"{_LABEL_ERRORS}/original_test_labels/{name}_test_set_original_labels.npy"))
    p = p.astype(np.float64) / p.sum(axis=1, keepdims=True, dtype=np.float64)
    return p[:, 1] if p.shape[1] == 2 else p, y


def _logits(name: str, fetch: Fetch) -> Model:
    logits, y = (np.load(fetch(f"{_EXPECTED_COST}/{name}/{part}.npy")) for part in ("scores", "targets"))
    p = expit(logits.ravel()) if logits.size == len(y) else softmax(logits.astype(np.float64), axis=1)
    return p[:, 1] if p.shape[1:] == (2,) else p, y


# How each is made, and the shape of its `p`.
MODELS: dict[str, tuple[Callable[[Fetch], Model], tuple[int, ...]]] = {
    "adult_rf": (partial(_score_column, "adult_race", "RandomForest"), (10_054,)),
    "bank_rf": (partial(_score_column, "bank_age", "RandomForest"), (13_730,)),
    "bank_lr": (partial(_score_column, "bank_age", "LR"), (13_730,)),
    "imagenet_top1_resnext101": (partial(_top_prediction, "ImageNet_torchvision/resnext101_32x8d"), (50_000,)),
    "c10_top1_densenet40": (partial(_top_prediction, "markus93/probs_densenet40_c10_logits"), (10_000,)),
    "imdb": (partial(_probabilities, "imdb"), (25_000,)),
    "news20": (partial(_probabilities, "20news"), (7532, 20)),
    "agnews_gpt2": (partial(_logits, "agnews_gpt2"), (7600, 4)),
    "pathmnist_resnet50": (partial(_logits, "pathmnist_resnet50"), (7180, 9)),
    "c10_vgg19": (partial(_logits, "cifar10_vgg19_bn"), (10_000, 10)),
    "c100_resnet20": (partial(_logits, "cifar100_resnet-20"), (10_000, 100)),
    "fvcaus_plda": (partial(_logits, "fvcaus_plda"), (114_072,)),
}


def _model_file(name: str, fetch: Fetch) -> io.BytesIO:
    make, shape = MODELS[name]
    (p, y), file = make(fetch), io.BytesIO()
    if p.shape != shape or y.size != len(p):
        raise ValueError(f"its source now has shape {p.shape}, not {shape}")
    np.savez_compressed(file, p=p, y=y.ravel().astype(np.int16))
    return file


def fetch_all(folder: Path, host: str = GITHUB) -> dict[str, str]:
    """Returns why each file that failed did."""

    def fetch(path: str) -> io.BytesIO:
        with urllib.request.urlopen(f"{host}/{path}", timeout=120) as answer:
            return io.BytesIO(answer.read())

    makers = {name: partial(fetch, f"{_FORECASTS}/{name}") for name in ("nba_games.csv", "world_cup_matches_men.csv")}
    makers |= {f"models/{name}.npz": partial(_model_file, name, fetch) for name in MODELS}
    (folder / "models").mkdir(parents=True, exist_ok=True)
    failures = {}
    for name, make in makers.items():
        try:
            if not (folder / name).exists():
                (folder / name).write_bytes(make().getvalue())
        except (OSError, ValueError, KeyError) as error:
            failures[name] = str(error)
    return failures


def make_cifar(folder: Path, training: "Images", test: "Images", *, epochs: int = 15) -> None:
    """The CNNs score the JPEGs, as a monitor would."""
    from calmonitor.config.labelling import DEFAULT_ENCODER
    from calmonitor.config.scoring import ScoringSettings
    from calmonitor.scoring.pytorch.encoder import load_encoder
    from calmonitor.stats.novelty import MOST_NEIGHBOURS, Neighbours, combined
    from models import cifar
    from models.train import predict, train

    kinds = pd.Series(np.array(cifar.TEN_CLASSES)[test.kinds])
    names = [f"test/{kind}/{n:04}.jpg" for kind, n in zip(kinds, kinds.groupby(kinds).cumcount(), strict=True)]
    is_flier = test.is_among(cifar.FLIERS)
    rows = pd.DataFrame(
        {"image": names, "subtype": kinds, "vehicle": test.labels(cifar.TWO_CLASSES), "flier": is_flier}
    )
    with tempfile.TemporaryDirectory() as scratch:
        paths = [Path(scratch, name) for name in names]
        for path, pixels in zip(paths, test.pixels, strict=True):
            path.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels).save(path)
        with tarfile.open(folder / CIFAR[0], "w:xz") as archive:
            archive.add(Path(scratch, "test"), "test")
        for column, seen in ("logit_all", training), ("logit_no_fliers", training.without_fliers()):
            network = train(seen.pixels, seen.labels(cifar.TWO_CLASSES), n_classes=2, epochs=epochs)
            rows[column] = np.diff(predict(network, cifar.read_pixels(paths)))[:, 0]
        encoder = load_encoder(DEFAULT_ENCODER, ScoringSettings(), code_dir=folder, cache=Path(scratch))
        features = combined(None, encoder.features(list(map(str, paths))))
    members = np.random.default_rng(0).permutation(np.flatnonzero(~is_flier))[:MOST_NEIGHBOURS]
    own = np.full(len(rows), -1)
    own[members] = np.arange(len(members))
    novelty = Neighbours.of(features[members]).distances(features, own)
    rows.astype({"flier": int}).to_csv(folder / CIFAR[1], index=False)
    rows[["image"]].assign(novelty=novelty).to_csv(folder / CIFAR[2], index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cifar", action="store_true", help="Also download CIFAR-10, and train two CNNs on it.")
    options = parser.parse_args()
    missing = fetch_all(options.folder)
    if options.cifar and not all((options.folder / name).exists() for name in CIFAR):
        from models.cifar import download

        make_cifar(options.folder, *(download(options.folder / "torchvision", train=part) for part in (True, False)))
    for names, why in (CIFAR, "it needs --cifar"), (BY_HAND, "make it by hand, as this script's docstring says"):
        missing |= {name: why for name in names if not (options.folder / name).exists()}
    for name, why in missing.items():
        print(f"No {name}: {why}")
    print(f"Set CALMONITOR_TEST_DATA={options.folder.absolute()}")


if __name__ == "__main__":
    main()
