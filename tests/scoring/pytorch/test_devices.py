"""The GPU path. Only the last test needs a GPU; the others use the meta device, or stand in for CUDA's answers."""

from unittest.mock import Mock

import numpy as np
import pytest
import torch
from torch import nn

from calmonitor.errors import InputError, UnavailableError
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


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("kind", ["pt2", "pickle"])
def test_cuda_gives_the_cpus_logits(tmp_path, pictures, kind):
    scorer = scorer_for(save(TiedToItsDevice(), tmp_path / "m", kind), device="auto", batch_size=8)
    assert scorer.device == "cuda"
    # Convolutions on recent GPUs round to TensorFloat-32 by default.
    np.testing.assert_allclose(scorer.score(pictures).logits, usual_logits(TiedToItsDevice(), pictures), atol=5e-3)
