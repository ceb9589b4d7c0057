"""An account that comes back after far longer than anyone stays away."""
