"""The sources of evidence, one folder each, and how their evidence is combined."""
