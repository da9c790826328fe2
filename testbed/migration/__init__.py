"""What a change did to latency in production (paper, appendix A)."""
