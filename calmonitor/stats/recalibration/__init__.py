"""Recalibrations: fitting them, testing them, and judging how far to trust them."""
