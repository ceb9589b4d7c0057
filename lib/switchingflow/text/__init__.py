"""Text files as people save them: encodings, dialects, records and dates. No Spark here."""
