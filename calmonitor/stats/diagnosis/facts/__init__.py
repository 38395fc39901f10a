"""Each module finds out one thing about the rows around a signal. None of them recommends anything."""
