"""Users and regular actions that have stopped."""
