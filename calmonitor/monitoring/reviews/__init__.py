"""Reviews: opened by a signal, diagnosed, decided and closed. lifecycle.py makes every change of their state."""
