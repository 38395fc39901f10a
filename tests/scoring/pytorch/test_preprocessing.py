import uuid

import numpy as np
import pytest
import torch
from torch import nn
from torchvision import transforms as t

from calmonitor.errors import InputError
from calmonitor.scoring.user_code import import_named
from tests.scoring.support import SIDE, Then, save, scorer_for, small_cnn, usual_logits, write_pictures

MEAN, STD = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    sizes = [(16, 16), (40, 23), (23, 41), (9, 7), (301, 200), (20, 20), (27, 20), (1, 1)]
    return write_pictures(tmp_path_factory.mktemp("mixed"), sizes, ".jpg")


@pytest.mark.parametrize(
    ("recipe", "steps"),
    [
        ({"size": [16, 16]}, [t.Resize((16, 16))]),
        ({"size": 16, "resize": 20}, [t.Resize(20), t.CenterCrop(16)]),
        ({"size": 16, "resize": [19, 23]}, [t.Resize((19, 23)), t.CenterCrop(16)]),
        *[
            (
                {"size": 16, "resize": 16, "interpolation": name},
                [t.Resize(16, t.InterpolationMode(name)), t.CenterCrop(16)],
            )
            for name in ("nearest", "bicubic", "lanczos")
        ],
    ],
)
def test_recipes_match_torchvision_on_mixed_sizes(saved, mixed, recipe, steps):
    scorer = scorer_for(saved["pickle"], preprocess={**recipe, "mean": MEAN, "std": STD})
    expected = usual_logits(small_cnn(), mixed, *steps, t.ToTensor(), t.Normalize(MEAN, STD))
    np.testing.assert_allclose(scorer.score(mixed).logits, expected, atol=1e-5)


def test_size_is_height_then_width(tmp_path, mixed):
    network = nn.Sequential(nn.Flatten(), nn.Linear(3 * 6 * 10, 2))
    scorer = scorer_for(save(network, tmp_path / "m", shape=(3, 6, 10)), preprocess={"size": [6, 10]})
    expected = usual_logits(network, mixed, t.Resize((6, 10)), t.ToTensor())
    np.testing.assert_allclose(scorer.score(mixed).logits, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "shape", "told"),
    [("pt2", (1, 8, 8), {}), ("pickle", (1, 8, 8), {}), ("pickle", None, {"channels": 1}), ("pickle", None, {})],
)
def test_one_channel_models(tmp_path, mixed, kind, shape, told):
    network = small_cnn(channels=1, side=8)
    recipe = {"size": 8, "mean": 0.3, "std": 0.4, **told}
    scorer = scorer_for(save(network, tmp_path / "m", kind, shape=shape), preprocess=recipe)
    expected = usual_logits(network, mixed, t.Resize((8, 8)), t.ToTensor(), t.Normalize(0.3, 0.4), mode="L")
    np.testing.assert_allclose(scorer.score(mixed).logits, expected, atol=1e-5)


def test_three_means_for_one_channel_are_refused(tmp_path):
    with pytest.raises(InputError, match="one channel"):
        scorer_for(save(small_cnn(channels=1), tmp_path / "m", shape=(1, 16, 16)), preprocess={"mean": MEAN})


def test_a_model_that_takes_raw_bytes(tmp_path, pictures):
    network = nn.Sequential(Then(nn.Identity(), lambda pixels: pixels.float() / 255), small_cnn()).eval()
    folder = save(network, tmp_path / "m", "pt2", dtype=torch.uint8)
    with pytest.raises(InputError, match="scale: 1"):
        scorer_for(folder)
    logits = scorer_for(folder, preprocess={"scale": 1}).score(pictures).logits
    np.testing.assert_allclose(logits, usual_logits(small_cnn(), pictures), atol=1e-5)


def test_an_export_frozen_at_one_image_size_says_the_fix(saved, mixed):
    with pytest.raises(InputError, match=r"logged for shape \(3, 16, 16\).*`size`"):
        scorer_for(saved["pt2"], preprocess={"size": 32})
    scored = scorer_for(saved["pt2"]).score(mixed[:2])
    assert scored.ok.tolist() == [0]
    assert "23 high and 40 wide, but the model takes [16, 16]: set `preprocess.size`" in scored.failures[1].reason


def test_with_no_size_anywhere_images_keep_their_own(tmp_path, mixed):
    network = nn.Sequential(nn.Conv2d(3, 2, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    scored = scorer_for(save(network, tmp_path / "m", shape=None)).score(mixed[::-1])
    np.testing.assert_allclose(scored.logits, usual_logits(network, mixed[-2::-1]), atol=1e-5)
    assert "fails on images of shape (3, 1, 1)" in scored.failures[0].reason


def user_module(folder, body):
    name = f"mine_{uuid.uuid4().hex}"
    (folder / f"{name}.py").write_text(f"from torchvision import transforms as t\n{body}\n")
    return f"{name}:prepare"


def scorer_with_transform(folder, body):
    return scorer_for(save(small_cnn(), folder / "m"), preprocess={"transform": user_module(folder, body)})


def test_the_users_own_transform(tmp_path, mixed):
    scorer = scorer_with_transform(tmp_path, "prepare = t.Compose([t.Pad(3), t.Resize((16, 16)), t.ToTensor()])")
    expected = usual_logits(small_cnn(), mixed, t.Pad(3), t.Resize((SIDE, SIDE)), t.ToTensor())
    np.testing.assert_allclose(scorer.score(mixed).logits, expected, atol=1e-5)


def test_a_transform_that_leaves_sizes_alone(tmp_path, pictures):
    scorer = scorer_with_transform(tmp_path, "prepare = t.ToTensor()")
    np.testing.assert_allclose(scorer.score(pictures).logits, usual_logits(small_cnn(), pictures), atol=1e-5)
    assert scorer.example().shape[1:] == (3, SIDE, SIDE)


def test_a_transform_that_raises_for_one_image_fails_that_image(tmp_path, mixed):
    body = "def prepare(image):\n    1 / (image.width - 1)\n    return t.ToTensor()(image.resize((16, 16)))"
    scored = scorer_with_transform(tmp_path, body).score(mixed)
    assert list(scored.failures) == [7]
    assert "ZeroDivisionError" in scored.failures[7].reason


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("prepare = t.Compose([t.RandomResizedCrop(16), t.ToTensor()])", "random augmentation"),
        ("prepare = t.Resize((16, 16))", "returned a Image"),
        ("prepare = t.Normalize(0.5, 0.5)", "raised TypeError"),
        ("prepare = 3", "is a int"),
        ("other = 3", "defines no 'prepare'"),
        ("import not_installed_anywhere", "No module named 'not_installed_anywhere'"),
    ],
)
def test_unusable_transforms_are_refused(tmp_path, body, message):
    with pytest.raises(InputError, match=message):
        scorer_with_transform(tmp_path, body)


def test_a_name_needs_a_module_and_a_function(tmp_path):
    with pytest.raises(InputError, match="module:function"):
        import_named("train.py", tmp_path)
