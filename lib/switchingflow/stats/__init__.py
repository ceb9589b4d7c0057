"""Statistics on arrays: calibration, multiple testing, and the measures of the experiments."""
