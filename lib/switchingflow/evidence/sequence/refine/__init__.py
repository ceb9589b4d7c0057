"""The refinement stage: a small classifier that tells planted events from real ones."""
