"""`check`: one table charted and diagnosed, with no configuration and no state."""
