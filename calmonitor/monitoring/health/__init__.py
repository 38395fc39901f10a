"""A monitor's status, and what it warns of short of a signal."""
