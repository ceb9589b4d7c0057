"""What the engine works on: sequences, histories, the vocabulary and exact counts."""
