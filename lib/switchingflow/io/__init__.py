"""Files as people save them, and arrays as files. No Spark here."""
