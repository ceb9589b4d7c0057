"""Times in every spelling, as microseconds."""
