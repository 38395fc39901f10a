"""What to do with a model that calmonitor can't score itself."""

from importlib.util import find_spec

from calmonitor.errors import InputError

USE_TABLES = (
    "To monitor it, leave `model` out, and put tables of its predictions in `inbox`, with columns id, prob and label."
)
MULTI_LABEL = (
    "If it is multi-label, give each label a monitor with no `model`: put tables of its predictions in their `inbox`, "
    "and name that label's columns in each one's `table: {prob: ..., label: ...}`."
)


def require_pytorch() -> None:
    """Every model of images is fed through PyTorch, whatever its own format."""
    if not (find_spec("torch") and find_spec("torchvision")):
        raise InputError(
            "Scoring images needs PyTorch, which calmonitor-skinny leaves out. "
            "Run `pip install torch torchvision timm`."
        )
