"""Users and regular actions that have stopped. There is no event to score, so this is no `Source`."""
