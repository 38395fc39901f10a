"""calmonitor.yaml: its settings, and how it is read."""
