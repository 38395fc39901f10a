"""The built-in fine-tuner, and saving what it returns."""

from pathlib import Path
from types import SimpleNamespace

import mlflow
import numpy as np
import pytest
import torch
from PIL import Image
from scipy.special import log_softmax
from sklearn.datasets import load_digits
from torch import nn

from calmonitor.config.scoring import ScoringSettings
from calmonitor.errors import InputError
from calmonitor.scoring.pytorch import finetune as finetuning
from calmonitor.scoring.pytorch.classifier import Classifier
from calmonitor.scoring.pytorch.saving import log_model
from tests.marks import exhaustive_case
from tests.scoring.support import SIDE, Then, save, scorer_for, small_cnn, usual_logits

DIGIT = (1, 8, 8)


@pytest.fixture(scope="module")
def digits(tmp_path_factory):
    """200 digits to train on, without 3 and 8; then, of all kinds, 300 to tune on and 500 to judge by."""
    folder, data = tmp_path_factory.mktemp("digits"), load_digits()
    pixels = (data.images * 255 / 16).astype(np.uint8)
    order = np.random.default_rng(0).permutation(len(pixels))
    for index in order[:800]:
        Image.fromarray(pixels[index]).save(folder / f"{index}.png")

    def part(rows):
        inputs = torch.tensor(pixels[rows, None] / 255).float()
        paths = [str(folder / f"{index}.png") for index in rows]
        return SimpleNamespace(paths=paths, inputs=inputs, kinds=data.target[rows], high=(data.target[rows] >= 5) * 1)

    known = order[800:][~np.isin(data.target[order[800:]], [3, 8])]
    return SimpleNamespace(old=part(known[:200]), new=part(order[:300]), unseen=part(order[300:800]))


def champion(digits, width=2):
    network = small_cnn(width, channels=1, side=8).train()
    optimiser = torch.optim.Adam(network.parameters(), 0.02)
    labels = torch.tensor(digits.old.kinds if width == 10 else digits.old.high)
    for _ in range(60):
        optimiser.zero_grad()
        logits = network(digits.old.inputs)
        nn.functional.cross_entropy(nn.functional.pad(logits, (int(width == 1), 0)), labels).backward()
        optimiser.step()
    return network.eval()


def tune(folder, part, *, targets=None, settings=None, **options):
    targets = np.eye(2, dtype=bool)[part.high] if targets is None else targets
    settings = ScoringSettings(device="cpu", **(settings or {}))
    classifier = Classifier(folder, settings, n_classes=targets.shape[1], code_dir=folder)
    return finetuning.finetune(classifier, paths=part.paths, targets=targets, **options)


def registered(module, example, experiment, folder):
    with mlflow.start_run(experiment_id=experiment):
        version = log_model(module, example, registered_name="tuned")
    return Path(mlflow.artifacts.download_artifacts(f"models:/tuned/{version}", dst_path=str(folder)))


def log_losses(logits, labels):
    return -log_softmax(logits, axis=1)[np.arange(len(labels)), labels]


def assert_clearly_lower(after, before):
    gains = before - after
    assert gains.mean() > 3 * gains.std() / np.sqrt(len(gains))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "outputs", "width", "ending", "options"),
    [
        exhaustive_case("pt2", "logits", 2, nn.Identity(), {}),
        ("pt2", "probabilities", 2, nn.Softmax(1), {}),
        ("pt2", "one_logit", 1, nn.Identity(), {"rows": 8, "free_rows": False}),
        ("pt2", "logits", 2, lambda z: {"logits": z.float()}, {"dtype": torch.float16}),
        ("pickle", "logits", 2, lambda z: (z,), {"dtype": torch.bfloat16}),
        exhaustive_case("pickle", "one_logit", 1, nn.Identity(), {}),
        exhaustive_case("pickle", "probabilities", 1, nn.Sigmoid(), {}),
    ],
)
def test_a_tuned_model_is_saved_and_beats_its_parent(tmp_path, digits, tracking, kind, outputs, width, ending, options):
    network = Then(champion(digits, width), ending).to(options.get("dtype", torch.float32)).requires_grad_(False)
    folder = save(network, tmp_path / "parent", kind, shape=DIGIT, **options)
    parent = scorer_for(folder, outputs=outputs)
    tuned = tune(folder, digits.new, settings={"outputs": outputs})
    child = scorer_for(registered(tuned, parent.example(), tracking, tmp_path / "child"), outputs=outputs)
    before, after = (log_losses(s.score(digits.unseen.paths).logits, digits.unseen.high) for s in (parent, child))
    assert_clearly_lower(after, before)
    assert child.batch_size == parent.batch_size


@pytest.mark.slow
def test_an_export_frozen_at_one_image_is_tuned_and_saved(tmp_path, digits, tracking):
    folder = save(champion(digits), tmp_path / "parent", "pt2", shape=DIGIT, rows=1)
    tuned = tune(folder, digits.new, epochs=2)
    child = scorer_for(registered(tuned, scorer_for(folder).example(), tracking, tmp_path / "child"))
    paths = digits.unseen.paths[:5]
    np.testing.assert_allclose(child.score(paths).logits, usual_logits(tuned, paths, mode="L"), atol=1e-4)
    assert not np.allclose(child.score(paths).logits, scorer_for(folder).score(paths).logits, atol=1e-2)


def test_labels_that_allow_several_classes(tmp_path, digits):
    network = champion(digits, 10)
    is_high = np.arange(10) >= 5
    tuned = tune(save(network, tmp_path / "m", shape=DIGIT), digits.new, targets=digits.new.high[:, None] == is_high)

    def losses(module):
        logits = module(digits.unseen.inputs).detach()
        halves = torch.stack([logits[:, :5].logsumexp(1), logits[:, 5:].logsumexp(1)], dim=1)
        return log_losses(halves.numpy(), digits.unseen.high)

    assert_clearly_lower(losses(tuned), losses(network))


@pytest.fixture(scope="module")
def parent(digits, tmp_path_factory):
    return save(champion(digits), tmp_path_factory.mktemp("parent") / "m", shape=DIGIT)


def weights(module):
    return nn.utils.parameters_to_vector(module.parameters()).detach()


def test_the_seed_alone_decides_whatever_is_kept_in_memory(parent, digits, monkeypatch):
    first = weights(tune(parent, digits.new, epochs=2, seed=1))
    assert not torch.equal(first, weights(tune(parent, digits.new, epochs=2, seed=2)))
    monkeypatch.setattr(finetuning, "_CACHE_BYTES", 64 * 100)
    assert torch.equal(first, weights(tune(parent, digits.new, epochs=2, seed=1)))


def test_a_ruinous_rate_leaves_the_model_as_it_was(parent, digits):
    assert torch.equal(weights(tune(parent, digits.new, epochs=2, learning_rate=100)), weights(champion(digits)))


def test_smaller_mini_batches_after_running_out_of_memory_take_the_same_steps(tmp_path, parent, digits):
    def tight(logits):
        if logits.requires_grad and len(logits) > 8:
            raise torch.OutOfMemoryError
        return logits

    cramped = save(Then(champion(digits), tight), tmp_path / "m", shape=DIGIT)
    tuned = [weights(tune(folder, digits.new, epochs=1)) for folder in (parent, cramped)]
    assert (tuned[0] - tuned[1]).norm() < 0.01 * (tuned[0] - weights(champion(digits))).norm()


def test_unreadable_images_are_left_out_and_progress_ends_at_its_total(parent, digits):
    part = SimpleNamespace(paths=["gone.png", *digits.new.paths[1:]], high=digits.new.high)
    calls = []
    tune(parent, part, epochs=2, on_progress=lambda *call: calls.append(call))
    assert calls == [(done, 16) for done in range(1, 17)]


def test_too_little_or_malformed_data_is_refused(parent, digits):
    with pytest.raises(InputError, match="at least 20 labelled images, and 5 of the 5"):
        tune(parent, SimpleNamespace(paths=digits.new.paths[:5], high=digits.new.high[:5]))
    with pytest.raises(InputError, match="allow a class in every row"):
        tune(parent, digits.new, targets=np.zeros((300, 2), bool))


def test_a_model_is_logged_in_evaluation_mode_with_a_free_batch_size(tmp_path, pictures, tracking):
    network = small_cnn().insert(5, nn.Dropout()).train()
    folder = registered(network, np.zeros((1, 3, SIDE, SIDE)), tracking, tmp_path)
    scorer = scorer_for(folder, batch_size=7)
    assert scorer.batch_size == 7
    np.testing.assert_allclose(scorer.score(pictures).logits, usual_logits(small_cnn(), pictures), atol=1e-5)
    assert f"torch=={torch.__version__.partition('+')[0]}" in (folder / "requirements.txt").read_text()
    assert (folder / "data" / "model.pt2").exists()


def test_a_model_that_cannot_be_exported_says_so(tmp_path, tracking):
    branching = Then(small_cnn(), lambda z: z if z.sum() > 0 else -z)
    with pytest.raises(InputError, match=r"torch\.export can't save the model"):
        registered(branching, np.zeros((1, 3, SIDE, SIDE), np.float32), tracking, tmp_path)
