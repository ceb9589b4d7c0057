"""What the flags of an input add up to: incidents, the estimate, drift and the summary."""
