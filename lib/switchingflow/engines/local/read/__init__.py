"""Reading logs into Arrow tables."""
