"""Why one image got no score."""

from typing import NamedTuple

from calmonitor.errors import describe


class ImageFailure(NamedTuple):
    """`may_be_incomplete` says that a file still being written or moved would fail in this way."""

    reason: str
    may_be_incomplete: bool = False


class UnusableImageError(Exception):
    """Carries an ImageFailure out of the code that reads one image."""

    def __init__(self, reason: str, may_be_incomplete: bool = False) -> None:
        super().__init__(reason)
        self.failure = ImageFailure(reason, may_be_incomplete)


def briefly(error: BaseException) -> str:
    """Another library's exception as a phrase. PyTorch's can run to pages."""
    return " ".join(describe(error).split())[:400].rstrip(".: ")
