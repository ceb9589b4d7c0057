"""The one reader, from rows to events. It is made of functions on Arrow tables, which an engine only has to run."""
