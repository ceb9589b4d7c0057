"""Files that people and servers write, parsed into columns."""
