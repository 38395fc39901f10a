"""The errors that calmonitor raises on purpose. Each message names the place and the fix."""

import re


class CalmonitorError(Exception):
    """Something went wrong that the message explains in full, so no traceback is needed."""


class InputError(CalmonitorError, ValueError):
    """A file, setting, model or argument can't be used as it is."""


class UnavailableError(CalmonitorError):
    """A store or server can't be reached, or is busy. Trying again later may work."""


# A password may hold a slash, so a colon starts one unless a port number follows it.
_USER_INFO = re.compile(r"(?<=://)(?:[^/\s:@]*:(?!\d+/)\S*|[^/\s]*)@")
_SECRET_PARAMETER = re.compile(r"(?i)\b([\w-]*(?:password|token|secret|signature)|sig)=[^&\s'\"]+")


def redact(text: str) -> str:
    """`text` without the passwords of the URLs in it."""
    return _SECRET_PARAMETER.sub(r"\1=***", _USER_INFO.sub("***@", text))


def describe(error: BaseException) -> str:
    """An error as text that is safe to print, store or send."""
    return redact(str(error) if isinstance(error, CalmonitorError) else f"{type(error).__name__}: {error}")
