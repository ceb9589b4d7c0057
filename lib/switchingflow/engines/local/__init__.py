"""The engine for one machine: no Spark and no Java, and the tables that Spark gives."""
