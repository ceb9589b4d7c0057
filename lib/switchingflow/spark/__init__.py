"""The pyspark.ml stage. Saved Pipelines name `switchingflow.spark.ml`, so it stays here."""
