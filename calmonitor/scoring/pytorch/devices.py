"""Where a model runs, and how many images it takes at a time there."""

import math
import re

import torch

from calmonitor.errors import InputError

_DEVICE_FAULT = re.compile(
    r"(?i)cudnn|cublas|cufft|cusolver|cusparse|nvrtc|nccl|miopen|\b(cuda|hip)( driver)? (error|failure)"
    r"|\bmps backend|\bmetal\b|unable to find an engine|no kernel image|\bEP_FAIL\b"
)
_OUT_OF_MEMORY = re.compile(
    r"(?i)out of memory|(can't|failed to) allocate memory|not enough memory|alloc_failed|bad[_ ]alloc"
    r"|available memory of \d+ is smaller"
)


def choose_device(setting: str) -> torch.device:
    """`auto` takes CUDA, then MPS, then the CPU. A device that was asked for by name must exist."""
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    if setting == "auto":
        return torch.device(next(kind for kind in present if present[kind]))
    device = torch.device(setting)
    if not present[device.type] or (device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count()):
        raise InputError(
            f"`device` is {setting}, which PyTorch {torch.__version__} doesn't find on this machine. "
            "Check the driver and the PyTorch build, or set `device: auto`."
        )
    return device


def default_batch_size(device: torch.device, shape: tuple[int, ...]) -> int:
    """A power of two. A CPU is quickest while a mini-batch's activations stay in its caches."""
    values, least, most = (2**21, 4, 64) if device.type == "cpu" else (2**24, 1, 512)
    doublings = max(0, math.floor(math.log2(values / math.prod(shape))))
    return min(max(1 << doublings, least), most)


def to_device(batch: torch.Tensor, device: torch.device) -> torch.Tensor:
    if device.type == "cuda":
        # Only pinned memory can be copied while the GPU is still busy with the mini-batch before.
        return batch.pin_memory().to(device, non_blocking=True)
    return batch.to(device)


def is_out_of_memory(error: BaseException) -> bool:
    """CUDA has an exception of its own. MPS, cuDNN, ONNX Runtime and the CPU's allocator only say so in words."""
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or _OUT_OF_MEMORY.search(str(error)) is not None


def is_device_fault(error: BaseException) -> bool:
    """cuDNN, cuBLAS and MPS raise plain RuntimeErrors, as a model does for an image of the wrong shape."""
    is_from_a_runtime = isinstance(error, RuntimeError) or type(error).__module__.startswith("onnxruntime")
    return isinstance(error, torch.AcceleratorError) or (is_from_a_runtime and bool(_DEVICE_FAULT.search(str(error))))


def release_memory(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.empty_cache()
    elif device.type == "mps":
        torch.mps.empty_cache()


def keep_freed_memory() -> None:
    """Stop glibc from returning each mini-batch's memory to the system, only to fetch it again page by page.

    It keeps twice the largest block that was ever freed, if that is under 32 MiB. This one is never touched.
    """
    torch.empty(31 << 20, dtype=torch.uint8)
