"""Free text as actions: `masking` hides what varies by its looks, `mining` what varies in the log."""
