"""The format number that everything stored carries."""

from collections.abc import Mapping
from typing import Any

from calmonitor.errors import InputError


def check_format(stored: Mapping[str, Any], newest: int, what: str) -> None:
    """Refuse a stored `what` that has no format number, or one that this version can't read."""
    number = stored.get("format") if isinstance(stored, Mapping) else None
    if not isinstance(number, int):
        raise InputError(f"This is not a stored {what}: it has no format number.")
    if number > newest:
        raise InputError(
            f"This {what} was stored in format {number} by a newer calmonitor, and this one reads up to format "
            f"{newest}. Upgrade calmonitor."
        )
