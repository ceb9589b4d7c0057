"""Whether an action fits its place: the null model, and the refinement stage on top of it."""
