"""What the outbox feeds: MLflow and notifications."""
