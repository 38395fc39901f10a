"""Fetching and decoding image files, whichever library scores them."""
