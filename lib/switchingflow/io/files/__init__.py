"""Where files are, which of them belong to an input, and what they are."""
