"""From scores to error rates: held-out events, groups, conformal p-values, FDR and the gate."""
