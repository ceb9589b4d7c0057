"""Steps of a case that always share the value of an attribute, or never do."""
