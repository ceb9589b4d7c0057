"""Phase C: scores a block of users."""
