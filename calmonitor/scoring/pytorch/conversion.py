"""Change a module's precision or device in place, a loaded export included."""

import io
from collections.abc import Callable
from typing import Any

import torch

_HALVES = (torch.float16, torch.bfloat16)


def widened(dtype: torch.dtype) -> torch.dtype:
    return torch.float32 if dtype in _HALVES else dtype


def widen(module: torch.nn.Module) -> None:
    """Half precision to single. Training's small steps would be rounded away in half."""

    def convert(value: Any) -> Any:
        if isinstance(value, torch.Tensor):
            return value.to(widened(value.dtype))
        return widened(value) if isinstance(value, torch.dtype) else value

    _convert_everywhere(module, convert)


def move(module: torch.nn.Module, device: torch.device) -> None:
    device = torch.empty(0, device=device).device  # with its index: an export asserts that devices are equal

    def convert(value: Any) -> Any:
        if isinstance(value, torch.Tensor):
            return value.to(device)
        return device if isinstance(value, torch.device) else value

    _convert_everywhere(module, convert)


def reloaded_on(module: torch.jit.ScriptModule, device: torch.device) -> torch.nn.Module:
    """A frozen module's weights are constants in its graph, which only loading can put on a device."""
    saved = io.BytesIO()
    torch.jit.save(module, saved)
    saved.seek(0)
    return torch.jit.load(saved, map_location=device)


def _convert_everywhere(module: torch.nn.Module, convert: Callable[[Any], Any]) -> None:
    """Module.to() misses plain attributes, and the types and devices that an export writes into its graph."""
    module._apply(convert)
    for part in module.modules():
        for name, value in list(vars(part).items()):
            if isinstance(value, torch.Tensor | torch.dtype | torch.device):
                setattr(part, name, convert(value))
        if isinstance(part, torch.fx.GraphModule):
            for node in part.graph.nodes:
                node.args = torch.fx.node.map_aggregate(node.args, convert)
                node.kwargs = torch.fx.node.map_aggregate(node.kwargs, convert)
            part.recompile()
