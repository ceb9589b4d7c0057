"""The three phases of the method over any corpus, with no knowledge of an engine."""
