"""A short summary in Markdown. Names from users' data stay text."""

import re
from collections.abc import Mapping, Sequence


def summary(state: str, verdict: str, lines: Sequence[str], links: Mapping[str, str]) -> str:
    # MLflow fades a long description after a few lines, and links in the fade take no clicks.
    linked = " · ".join(f"[{text}]({address})" for text, address in links.items())
    parts = [f"**{state.replace('_', ' ').capitalize()}.** {linked}".strip(), escaped(verdict)]
    parts.append("\n".join(f"- {escaped(line)}" for line in lines))
    return "\n\n".join(parts)


def escaped(text: str) -> str:
    text = " ".join(text.split()).replace("&", "&amp;").replace("<", "&lt;")
    return re.sub(r"([\\`*_\[\]|])", r"\\\1", text)
