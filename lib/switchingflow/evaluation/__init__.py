"""Comparing models on a log, and the experiments of the paper."""
