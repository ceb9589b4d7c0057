"""Phase B: scores normal events, to rank later ones among them."""
