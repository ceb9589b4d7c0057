"""Conditions in Spark's SQL, on Arrow tables."""
