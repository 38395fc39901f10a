"""What can be done about a signal. Imports nothing heavy: the command line uses it."""

from typing import Literal

Decision = Literal["dismiss", "recalibrate", "retrain"]
