"""Evidence that a sequence model cannot see: how many events there are, and how large their numbers."""
