"""MLflow: the model registry, stored recalibrations and published charts."""
