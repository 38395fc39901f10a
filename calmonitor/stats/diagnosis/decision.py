"""What can be done about a signal. Imports nothing heavy: the command line uses it."""

from typing import Literal, NamedTuple

Decision = Literal["dismiss", "recalibrate", "retrain"]


class Grounds(NamedTuple):
    """Why a decision is recommended, and whether the finding behind it holds beyond its sampling error."""

    firm: bool
    reason: str
