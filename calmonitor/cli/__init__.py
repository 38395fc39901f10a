"""The calmonitor command."""
