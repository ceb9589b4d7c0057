"""Reading logs into DataFrames."""
