"""The GPU path. Only the last test needs a GPU; the others use the meta device, or stand in for CUDA's answers."""

import io
import zipfile
from unittest.mock import Mock, patch

import numpy as np
import pytest
import torch
from torch import nn

from calmonitor.errors import CalmonitorError, InputError, UnavailableError
from calmonitor.scoring.pytorch import devices
from calmonitor.scoring.pytorch.model import load_model
from tests.scoring.support import SIDE, Then, save, scorer_for, small_cnn, usual_logits


def pretend(monkeypatch, *, cuda, mps):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: int(cuda))
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)


@pytest.mark.parametrize(("cuda", "mps", "chosen"), [(True, True, "cuda"), (False, True, "mps"), (False, False, "cpu")])
def test_auto_takes_cuda_then_mps_then_the_cpu(monkeypatch, cuda, mps, chosen):
    pretend(monkeypatch, cuda=cuda, mps=mps)
    assert devices.choose_device("auto").type == chosen


@pytest.mark.parametrize(("cuda", "setting"), [(False, "cuda"), (True, "cuda:1"), (True, "mps")])
def test_a_device_named_must_exist(monkeypatch, cuda, setting):
    pretend(monkeypatch, cuda=cuda, mps=False)
    with pytest.raises(InputError, match="device: auto"):
        devices.choose_device(setting)


def test_cuda_gets_pinned_memory_without_blocking():
    batch, cuda = Mock(), torch.device("cuda")
    assert devices.to_device(batch, cuda) is batch.pin_memory.return_value.to.return_value
    batch.pin_memory.return_value.to.assert_called_once_with(cuda, non_blocking=True)


class TiedToItsDevice(nn.Module):
    """An export of this holds the CPU in a constant and in its graph, where Module.to() doesn't reach."""

    def __init__(self):
        super().__init__()
        self.network = small_cnn()
        self.shift = torch.tensor([0.5, -0.5])

    def forward(self, images):
        logits = self.network(images.float())
        return logits + self.shift + torch.arange(2, device=logits.device) + torch.ones(2).to(logits.device)


@pytest.mark.parametrize("kind", ["pt2", "pickle"])
def test_a_cpu_model_is_moved_whole(tmp_path, kind):
    module, _ = load_model(save(TiedToItsDevice(), tmp_path / "m", kind), torch.device("meta"), tmp_path)
    logits = module(torch.empty(5, 3, SIDE, SIDE, device="meta"))
    assert (logits.device.type, logits.shape) == ("meta", (5, 2))


def runs_out_above(rows, error):
    def check(logits):
        if len(logits) > rows:
            raise error
        return logits

    return Then(small_cnn(), check)


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("CUDA"), RuntimeError("MPS backend out of memory"), MemoryError()]
)
def test_the_mini_batch_is_halved_until_it_fits(tmp_path, pictures, error):
    scorer = scorer_for(save(runs_out_above(3, error), tmp_path / "m"), batch_size=16)
    np.testing.assert_allclose(scorer.score(pictures).logits, usual_logits(small_cnn(), pictures), atol=1e-5)
    assert scorer.batch_size == 2


def test_memory_that_runs_out_during_a_pass_loses_no_image(saved, pictures):
    def crowd_out(*_):
        def refuse(_, inputs):
            if len(inputs[0]) > 2:
                raise torch.OutOfMemoryError

        hooks.append(nn.modules.module.register_module_forward_pre_hook(refuse))

    scorer, hooks = scorer_for(saved["pickle"], batch_size=8), []
    try:
        logits = scorer.score(pictures, on_progress=crowd_out).logits
    finally:
        for hook in hooks:
            hook.remove()
    np.testing.assert_allclose(logits, usual_logits(small_cnn(), pictures), atol=1e-5)
    assert scorer.batch_size == 2


def test_no_memory_for_one_image_is_worth_trying_again(tmp_path):
    with pytest.raises(UnavailableError, match="runs out of memory on 1 image"):
        scorer_for(save(runs_out_above(0, torch.OutOfMemoryError()), tmp_path / "m"))


@pytest.mark.parametrize("text", ["cuDNN error: CUDNN_STATUS_EXECUTION_FAILED", "CUBLAS_STATUS_NOT_INITIALIZED"])
def test_a_fault_of_the_gpus_libraries_is_no_fault_of_an_image(tmp_path, pictures, text):
    with pytest.raises(UnavailableError, match="No image is at fault"):
        scorer_for(save(runs_out_above(0, RuntimeError(text)), tmp_path / "m", shape=None)).score(pictures)


def test_an_export_from_a_gpu_loads_on_the_cpu(tmp_path, pictures):
    folder = save(TiedToItsDevice(), tmp_path / "m", "pt2")
    (archive,) = folder.rglob("*.pt2")
    with zipfile.ZipFile(archive) as source:
        records = {name: source.read(name) for name in source.namelist()}
    example = io.BytesIO()
    with patch("torch.serialization.location_tag", return_value="cuda:0"):
        torch.save(((torch.zeros(2, 3, SIDE, SIDE),), {}), example)
    with zipfile.ZipFile(archive, "w") as target:
        for name, record in records.items():
            on_gpu = record.replace(b'"type": "cpu", "index": null', b'"type": "cuda", "index": 0')
            target.writestr(name, example.getvalue() if name.endswith(".pt") else on_gpu)
    logits = scorer_for(folder).score(pictures).logits
    np.testing.assert_allclose(logits, usual_logits(TiedToItsDevice(), pictures), atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_frozen_torchscript_is_moved(tmp_path):
    frozen = torch.jit.freeze(torch.jit.script(nn.Linear(3, 2, bias=False).eval()))
    module, _ = load_model(save(frozen, tmp_path / "m"), torch.device("meta"), tmp_path)
    constants = [node.output().toIValue() for node in module.graph.findAllNodes("prim::Constant")]
    assert {each.device.type for each in constants if isinstance(each, torch.Tensor)} == {"meta"}


@pytest.mark.skipif(torch.backends.mps.is_available(), reason="needs a machine without MPS")
def test_under_auto_a_model_that_fails_on_the_gpu_runs_on_the_cpu(saved, pictures, monkeypatch):
    # This PyTorch has no MPS, so the model can't be put there.
    pretend(monkeypatch, cuda=False, mps=True)
    scorer = scorer_for(saved["pickle"], device="auto")
    assert (scorer.device, "so it runs on the CPU" in scorer.warnings[0]) == ("cpu", True)
    np.testing.assert_allclose(scorer.score(pictures).logits, usual_logits(small_cnn(), pictures), atol=1e-5)
    with pytest.raises(CalmonitorError):
        scorer_for(saved["pickle"], device="mps")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("kind", ["pt2", "pickle"])
def test_cuda_gives_the_cpus_logits(tmp_path, pictures, kind):
    scorer = scorer_for(save(TiedToItsDevice(), tmp_path / "m", kind), device="auto", batch_size=8)
    assert scorer.device == "cuda"
    # Convolutions on recent GPUs round to TensorFloat-32 by default.
    np.testing.assert_allclose(scorer.score(pictures).logits, usual_logits(TiedToItsDevice(), pictures), atol=5e-3)


@pytest.mark.skipif(torch.backends.mps.is_available(), reason="needs a machine without MPS")
def test_the_encoder_and_the_fine_tuner_keep_off_a_gpu_that_doesnt_work(image_site, tmp_path, pictures, monkeypatch):
    import timm
    from timm.models._hub import save_for_hf

    from calmonitor.config.scoring import ScoringSettings
    from calmonitor.scoring.pytorch.encoder import load_encoder

    pretend(monkeypatch, cuda=False, mps=True)
    save_for_hf(timm.create_model("test_resnet"), tmp_path / "encoder", safe_serialization=True)
    encoder = load_encoder("encoder", ScoringSettings(), code_dir=tmp_path, cache=tmp_path)
    assert len(encoder.features(pictures)) == len(pictures)
    image_site.configure(retrain={"epochs": 1}).batch("1", 600, seed=1, gamma=-1)
    image_site.run()
    image_site.resolve("retrain")
    assert image_site.history()["retrainings"]["state"].tolist() == ["finished"]
