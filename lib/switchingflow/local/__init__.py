"""The engine in this process, on pandas tables: no Spark and no Java, and the flags that Spark gives."""
