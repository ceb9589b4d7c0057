"""A value that follows another sooner than values do, such as a second country within minutes."""
