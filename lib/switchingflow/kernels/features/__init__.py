"""The loops behind the refinement stage's features."""
