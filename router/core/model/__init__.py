"""What is learned from traffic: latency curves, the cost of prefill, and the sizes of requests."""
