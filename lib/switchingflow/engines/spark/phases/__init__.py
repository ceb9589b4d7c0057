"""Fit, calibrate and detect on a cluster."""
