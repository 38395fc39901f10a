"""Making the folder of a calibrated model, and trying it in a process of its own."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from calmonitor.errors import InputError, UnavailableError
from calmonitor.tracking.environment import NO_TELEMETRY

if TYPE_CHECKING:
    from mlflow.models import ModelSignature

_CODE, _TRIAL = Path(__file__).with_name("calibrated_model.py"), Path(__file__).with_name("serving_trial.py")
_TRIAL_SECONDS = 900
_NOT_SERVED = "So it was not registered, and what is served stays as it was."


class Served(NamedTuple):
    probabilities: np.ndarray
    own_modules: list[str]
    """Those that it imported from the user's folder."""


class LoadError(InputError):
    """The model can't be loaded, or can't predict, away from calmonitor and the user's folder."""


@dataclass(frozen=True)
class Package:
    recipe: Mapping[str, object]
    model_dir: Path | None = None
    libraries: Sequence[str] = ()
    """That the model inside needs, whatever its own requirements say."""
    needs_signature: bool = False

    @contextmanager
    def tried_on(self, inputs: np.ndarray, code_dir: Path) -> Iterator[tuple[Path, np.ndarray]]:
        """A folder that loads anywhere, and what it serves for the `inputs`. It holds what it needs of `code_dir`."""
        with tempfile.TemporaryDirectory() as scratch:
            self._save(folder := Path(scratch, "model"), [])
            try:
                served = run_trial(folder, inputs, code_dir)
            except LoadError:
                if not (self.model_dir and (own := run_trial(folder, inputs, code_dir, with_code=True).own_modules)):
                    raise
                shutil.rmtree(folder)
                self._save(folder, own)
                served = run_trial(folder, inputs, code_dir)
            yield folder, served.probabilities

    def _save(self, folder: Path, own_modules: list[str]) -> None:
        import mlflow.pyfunc

        (recipe := folder.with_name("recipe.json")).write_text(json.dumps(self.recipe), encoding="utf-8")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*input example was not provided")
            mlflow.pyfunc.save_model(
                str(folder),
                python_model=str(_CODE),
                artifacts={"recipe": str(recipe)} | ({"model": str(self.model_dir)} if self.model_dir else {}),
                code_paths=own_modules or None,
                signature=self._signature(),
                pip_requirements=self.requirements(),
            )

    def _signature(self) -> "ModelSignature | None":
        from mlflow.models import Model, ModelSignature
        from mlflow.types import Schema, TensorSpec

        classes = self.recipe["classes"]
        shape = (-1, len(classes)) if isinstance(classes, tuple) and not self.recipe["event"] else (-1,)
        probabilities = Schema([TensorSpec(np.dtype("float64"), shape)])
        if self.model_dir is None:
            # A signature would refuse float32, but Unity Catalog registers nothing without one.
            return ModelSignature(probabilities, probabilities) if self.needs_signature else None
        inputs = None if self.recipe["takes_pixels"] else Model.load(str(self.model_dir)).get_input_schema()
        return ModelSignature(inputs, probabilities) if inputs else None

    def requirements(self) -> list[str]:
        """The inner model's and what they lack. MLflow adds itself: an old one can't load a model from code."""
        file = self.model_dir and self.model_dir / "requirements.txt"
        lines = file.read_text(encoding="utf-8").splitlines() if file and file.is_file() else []
        # Options refer to files that stay in the inner model's folder.
        own = [line for line in lines if line.strip() and not re.match(r"-[cr]|(?i:mlflow(?![\w-]))", line)]
        named = {re.split(r"[^\w.-]", line)[0].lower().removesuffix("-gpu") for line in own}
        lacking = [
            f"{each}=={_version(each)}" if _version(each) else each for each in self.libraries if each not in named
        ]
        return [*own, *lacking, *(package for package in ("numpy", "scipy") if package not in named)]


def _version(library: str) -> str | None:
    try:
        return version(library).partition("+")[0]
    except ImportError:
        return None


def run_trial(folder: Path, inputs: np.ndarray, code_dir: Path, *, with_code: bool = False) -> Served:
    """What the model in `folder` predicts in a new process. Only `with_code` can that import from `code_dir`."""
    paths = [Path(each).resolve() for each in os.environ.get("PYTHONPATH", "").split(os.pathsep) if each]
    elsewhere = os.pathsep.join(str(each) for each in paths if each != code_dir.resolve())
    with tempfile.TemporaryDirectory() as scratch:
        np.save(given := Path(scratch, "inputs.npy"), inputs)
        arguments = [folder, given, result := Path(scratch, "result.json"), *[code_dir.resolve()] * with_code]
        try:
            ended = subprocess.run(
                [sys.executable, "-P", _TRIAL, *arguments],
                cwd=scratch,
                env=os.environ | NO_TELEMETRY | {"PYTHONPATH": elsewhere},
                capture_output=True,
                timeout=_TRIAL_SECONDS,
                check=False,
            )
        except subprocess.TimeoutExpired:
            raise UnavailableError(f"It didn't load and predict in {_TRIAL_SECONDS} seconds. {_NOT_SERVED}") from None
        if not result.exists():
            lines = ended.stderr.decode(errors="replace").splitlines()
            errors = [line for line in lines if re.match(r"[\w.]*(Error|Exception)\b", line)]
            raise LoadError(
                f"It fails in a process that has neither calmonitor nor this folder "
                f"({(errors or [f'exit status {ended.returncode}'])[-1][:300]}). {_NOT_SERVED} Log the model so that "
                "mlflow.pyfunc.load_model can load it by itself."
            )
        found = json.loads(result.read_text(encoding="utf-8"))
    return Served(np.array(found["served"], np.float64), found["needed"])


def require_agreement(served: np.ndarray, charted: np.ndarray, tolerance: float) -> None:
    """Both have a row for each input."""
    gaps = np.nan_to_num(np.abs(served - charted), nan=1.0)
    if gaps.max() > tolerance:
        raise InputError(
            f"It serves {served.flat[gaps.argmax()]:.3f} where the monitor charts {charted.flat[gaps.argmax()]:.3f}. "
            f"{_NOT_SERVED} Serve with `calmonitor.load_recalibration` instead, or check `preprocess` and `outputs`."
        )
