"""Arrow tables: their columns, ids and numbers."""
