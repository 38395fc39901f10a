"""Commands that work when they are pasted, whichever folder the reader is in."""

import re
import shlex
from pathlib import Path

_QUOTED = re.compile(r"`(calmonitor (?!check|demo|init)[a-z][^`]*)`")
_UNNAMED = re.compile(r"`(calmonitor (?:calibrate|doctor|export|review promote|run|to-label))`")


def naming(text: str, monitor: str) -> str:
    """`text` with the monitor's name added to its commands. Without it they take every monitor, or refuse."""
    return _UNNAMED.sub(lambda found: f"`{found[1]} {monitor}`", text)


def with_config(command: str, config: Path | None) -> str:
    """`config` is None where the command would find it anyway."""
    return command if config is None or " -c " in command else f"{command} -c {shlex.quote(str(config))}"


def pasteable(text: str, config: Path | None) -> str:
    """`text` with the configuration added to each command that it has in backquotes."""
    return _QUOTED.sub(lambda found: f"`{with_config(found[1], config)}`", text)
