"""Models as they come: formats, kinds of output, and the ones that must be refused."""

from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.special import log_softmax
from torch import nn

from calmonitor.errors import InputError
from tests.scoring.support import Then, save, scorer_for, small_cnn, usual_logits

BOTH_FORMATS = pytest.mark.parametrize("kind", ["pt2", "pickle"])
Pair = namedtuple("Pair", ["main", "auxiliary"])


@dataclass
class Prediction:
    scores: torch.Tensor
    note: str = ""


@pytest.fixture(scope="module")
def expected(pictures):
    return usual_logits(small_cnn(), pictures)


@BOTH_FORMATS
def test_both_formats_give_the_models_logits(saved, pictures, expected, kind):
    scored = scorer_for(saved[kind]).score(pictures)
    assert scored.logits.dtype == np.float64
    np.testing.assert_allclose(scored.logits, expected, atol=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_torchscript(tmp_path, pictures, expected):
    folder = save(torch.jit.script(small_cnn()), tmp_path / "m")
    np.testing.assert_allclose(scorer_for(folder).score(pictures).logits, expected, atol=1e-5)


@pytest.mark.parametrize(("rows", "free_rows"), [(1, True), (5, False)])
def test_an_export_frozen_at_one_batch_size(tmp_path, pictures, expected, rows, free_rows):
    scorer = scorer_for(save(small_cnn(), tmp_path / "m", "pt2", rows=rows, free_rows=free_rows), batch_size=8)
    assert scorer.batch_size == rows
    np.testing.assert_allclose(scorer.score(pictures).logits, expected, atol=1e-5)


@BOTH_FORMATS
def test_a_model_that_flattens_with_view(tmp_path, pictures, expected, kind):
    layers = small_cnn()
    network = nn.Sequential(Then(layers[:4], lambda maps: maps.view(maps.size(0), -1)), layers[5]).eval()
    logits = scorer_for(save(network, tmp_path / "m", kind)).score(pictures).logits
    np.testing.assert_allclose(logits, expected, atol=1e-5)


@BOTH_FORMATS
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_weights(tmp_path, pictures, expected, kind, dtype):
    scorer = scorer_for(save(small_cnn().to(dtype), tmp_path / "m", kind, dtype=dtype), batch_size=8)
    np.testing.assert_allclose(scorer.score(pictures).logits, expected, atol=4 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(("shape", "batch_size"), [(lambda z: z, 8), (torch.squeeze, 8), (torch.squeeze, 1)])
def test_one_logit_is_the_second_classs(tmp_path, pictures, shape, batch_size):
    folder = save(Then(small_cnn(1), shape), tmp_path / "m")
    logits = scorer_for(folder, outputs="one_logit", batch_size=batch_size).score(pictures).logits
    np.testing.assert_allclose(logits, usual_logits(small_cnn(1), pictures) * [0, 1], atol=1e-5)


def test_probabilities_become_their_logarithms(tmp_path, pictures):
    folder = save(Then(small_cnn(5), nn.Softmax(1)), tmp_path / "m")
    logits = scorer_for(folder, 5, outputs="probabilities").score(pictures).logits
    np.testing.assert_allclose(logits, log_softmax(usual_logits(small_cnn(5), pictures), axis=1), atol=1e-5)


def test_one_probability_is_the_second_classs(tmp_path, pictures):
    folder = save(Then(small_cnn(1), torch.sigmoid), tmp_path / "m")
    logits = scorer_for(folder, outputs="probabilities").score(pictures).logits
    np.testing.assert_allclose(np.diff(logits), usual_logits(small_cnn(1), pictures), atol=1e-5)


@pytest.mark.parametrize(("width", "squash"), [(1, torch.sigmoid), (2, nn.Softmax(1))])
def test_probabilities_of_exactly_0_and_1_stay_finite(tmp_path, pictures, width, squash):
    folder = save(Then(small_cnn(width), lambda z: squash(1e9 * z)), tmp_path / "m")
    scored = scorer_for(folder, outputs="probabilities").score(pictures)
    assert not scored.failures
    assert (np.abs(np.diff(scored.logits)) > 17).all()


def test_a_logit_that_stays_between_0_and_1_is_no_probability(tmp_path, pictures):
    folder = save(Then(small_cnn(1), lambda z: z / 100 + 0.5), tmp_path / "m")
    assert len(scorer_for(folder, outputs="one_logit").score(pictures).ok) == len(pictures)


@pytest.mark.parametrize(
    ("width", "ending", "n_classes", "outputs", "message"),
    [
        (3, nn.Identity(), 2, "logits", "3 values an image, but `classes` has 2"),
        (1, nn.Identity(), 3, "one_logit", "1 value an image, but `classes` has 3"),
        (1, nn.Identity(), 2, "logits", "Set `outputs: one_logit`"),
        (2, nn.Identity(), 2, "one_logit", "returns 2 values"),
        (2, nn.Identity(), 2, "probabilities", "set `outputs: logits`"),
        (2, nn.LogSoftmax(1), 2, "probabilities", "set `outputs: logits`"),
        (3, nn.Sigmoid(), 3, "probabilities", "don't sum to 1"),
        (2, nn.Softmax(1), 2, "logits", "Set `outputs: probabilities`"),
        (1, nn.Sigmoid(), 2, "one_logit", "ends in a sigmoid. Set `outputs: probabilities`"),
        (3, nn.Sigmoid(), 3, "logits", "without the sigmoid"),
        (2, lambda z: z.argmax(1), 2, "logits", "class numbers"),
        (8, lambda z: z.reshape(-1, 2, 2, 2), 2, "logits", "a row of scores"),
        (2, lambda z: z.tolist(), 2, "logits", "no tensor"),
    ],
)
def test_mismatches_are_errors_with_a_fix(tmp_path, width, ending, n_classes, outputs, message):
    with pytest.raises(InputError, match=message):
        scorer_for(save(Then(small_cnn(width), ending), tmp_path / "m"), n_classes, outputs=outputs)


def test_a_sigmoid_is_seen_inside_an_export(tmp_path):
    with pytest.raises(InputError, match="ends in a sigmoid"):
        scorer_for(save(Then(small_cnn(1), torch.sigmoid), tmp_path / "m", "pt2"), outputs="one_logit")


@pytest.mark.parametrize(
    ("kind", "wrap", "key"),
    [
        ("pickle", lambda z: (z,), None),
        ("pickle", lambda z: [z.argmax(1), z, None], None),
        ("pickle", lambda z: {"other": -z, "logits": z}, None),
        ("pickle", lambda z: z[:, :, None, None], None),
        ("pickle", Prediction, None),
        ("pickle", lambda z: (-z, z), "1"),
        ("pickle", lambda z: Pair(z, -z), "main"),
        ("pickle", lambda z: {"heads": {"colour": -z, "kind": z}}, "heads.kind"),
        ("pt2", lambda z: (z.repeat(1, 4), z), None),
        ("pt2", lambda z: {"a": -z, "b": z}, "b"),
    ],
)
def test_scores_inside_a_larger_output(tmp_path, pictures, expected, kind, wrap, key):
    scorer = scorer_for(save(Then(small_cnn(), wrap), tmp_path / "m", kind), output_key=key)
    np.testing.assert_allclose(scorer.score(pictures).logits, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("wrap", "key", "message"),
    [
        (lambda z: (z, -z), None, "'0' of shape.*'1' of shape.*set `output_key`"),
        (lambda z: {"a": z}, "b", "There is no 'b'"),
        (lambda z: z, "logits", "Remove `output_key`"),
    ],
)
def test_an_unclear_part_is_not_guessed(tmp_path, wrap, key, message):
    with pytest.raises(InputError, match=message):
        scorer_for(save(Then(small_cnn(), wrap), tmp_path / "m"), output_key=key)


@pytest.mark.slow
def test_dropout_left_on_is_refused(tmp_path):
    network = small_cnn().insert(5, nn.Dropout(0.1))
    with pytest.raises(InputError, match=r"differently twice.*model\.eval"):
        scorer_for(save(network, tmp_path / "m", "pt2"))


def test_batch_normalisation_left_training_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"others in its mini-batch.*model\.eval"):
        scorer_for(save(small_cnn().train(), tmp_path / "m", "pt2"))


def test_a_random_model_of_unknown_size_is_refused_on_its_first_image(tmp_path, pictures):
    scorer = scorer_for(save(Then(small_cnn(), lambda z: z + torch.rand_like(z)), tmp_path / "m", shape=None))
    with pytest.raises(InputError, match="differently twice"):
        scorer.score(pictures)


def test_folders_that_hold_no_usable_model(tmp_path):
    with pytest.raises(InputError, match="no MLmodel file"):
        scorer_for(tmp_path)
    (tmp_path / "MLmodel").write_text("flavors: {sklearn: {}}")
    with pytest.raises(InputError, match="logged as sklearn"):
        scorer_for(tmp_path)
    folder = save(small_cnn(), tmp_path / "m")
    (folder / "data" / "model.pth").write_bytes(b"cut short")
    with pytest.raises(InputError, match="Can't load the model"):
        scorer_for(folder)
