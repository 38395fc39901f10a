"""How long work tells whoever is watching what it does."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_log = logging.getLogger("calmonitor")


class Listener:
    """Writes to the `calmonitor` logger. The command line and the flows each have their own kind."""

    def say(self, text: str) -> None:
        _log.info(text)

    def warn(self, text: str) -> None:
        _log.warning(text)

    @contextmanager
    def progress(self, description: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
        """Gives a function to call with the number of items just finished."""
        yield lambda _finished: None
