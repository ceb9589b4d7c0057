"""Looking at results: in a notebook, and as one HTML page."""
