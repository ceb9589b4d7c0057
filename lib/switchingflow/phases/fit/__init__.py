"""Phase A: learns what is normal."""
