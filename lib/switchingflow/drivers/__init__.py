"""The course of a fit, a detection and a reweighing, written once for every engine."""
