"""What operators see: metrics, logs and the live page."""
