"""Commands that work when they are pasted, whichever folder the reader is in."""

import re
import shlex
from pathlib import Path

_QUOTED = re.compile(r"`(calmonitor (?!check|demo|init)[a-z][^`]*)`")


def with_config(command: str, config: Path | None) -> str:
    """`config` is None where the command would find it anyway."""
    return command if config is None or " -c " in command else f"{command} -c {shlex.quote(str(config))}"


def pasteable(text: str, config: Path | None) -> str:
    """`text` with the configuration added to each command that it has in backquotes."""
    return _QUOTED.sub(lambda found: f"`{with_config(found[1], config)}`", text)
