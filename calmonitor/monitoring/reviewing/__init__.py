"""From a signal to its fix: diagnosis, decisions, retraining and promotion."""
