"""The Spark engine through Spark Connect, which has no RDDs, broadcasts or file API."""
