import subprocess
import sys

import pytest
from pydantic import ValidationError

from calmonitor.config.scoring import Preprocess, ScoringSettings


def test_settings_arrive_as_text():
    settings = ScoringSettings.model_validate(
        {
            "preprocess": {"size": ["32", "48"], "mean": "0.5", "std": ["0.5"], "channels": "1", "exif_rotation": "no"},
            "batch_size": "8",
            "device": "cuda:1",
        }
    )
    assert settings.preprocess == Preprocess(size=(32, 48), mean=(0.5,), std=(0.5,), channels=1, exif_rotation=False)
    assert settings.batch_size == 8
    assert Preprocess(size="224", resize="256") == Preprocess(size=(224, 224), resize=256)
    assert Preprocess(size="224", resize=["256", "300"]).resize == (256, 300)


def test_settings_survive_json():
    settings = ScoringSettings(preprocess={"transform": "mine:prepare"}, output_key=0)
    assert ScoringSettings.model_validate_json(settings.model_dump_json()) == settings


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"preprocess": {"resize": 256}}, "needs `size`"),
        ({"preprocess": {"resize": 200, "size": 224}}, "can't be larger"),
        ({"preprocess": {"mean": [0.5, 0.5]}}, "one for each channel"),
        ({"preprocess": {"channels": 1, "std": [1, 1, 1]}}, "one for each channel"),
        ({"preprocess": {"channels": 4}}, "1 .grey. or 3"),
        ({"preprocess": {"std": 0}}, "greater than 0"),
        ({"preprocess": {"mean": "nan"}}, "finite"),
        ({"preprocess": {"transform": "mine.py"}}, "module:function"),
        ({"preprocess": {"transform": "mine:prepare", "size": 32}}, "remove `size`"),
        ({"device": "gpu"}, "auto, cpu, cuda"),
    ],
)
def test_contradictions_are_refused(settings, message):
    with pytest.raises(ValidationError, match=message):
        ScoringSettings.model_validate(settings)


def test_light_modules_load_no_torch():
    names = [
        "config.scoring",
        "monitoring.scoring_jobs",
        "scoring.images.formats",
        "scoring.images.thumbnails",
        "scoring.user_code",
    ]
    code = f"import sys, {', '.join(f'calmonitor.{name}' for name in names)}; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
