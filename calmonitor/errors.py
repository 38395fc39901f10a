"""The errors that calmonitor raises on purpose. Each message names the place and the cure."""


class CalmonitorError(Exception):
    """Something went wrong that the message explains in full, so no traceback is needed."""


class InputError(CalmonitorError, ValueError):
    """A file, setting, model or argument can't be used as it is."""


class UnavailableError(CalmonitorError):
    """A store or server can't be reached, or is busy. Trying again later may work."""
