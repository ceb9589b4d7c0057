"""Sessions, workers and file systems: all that depends on Spark's version or its internals."""
