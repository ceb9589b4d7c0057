"""The SwitchingFlow model and its two samplers."""
