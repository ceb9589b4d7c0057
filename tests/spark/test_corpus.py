import numpy as np

from switchingflow.data.sequences import Sequences
from switchingflow.engines.spark import corpus


def test_states_outlive_the_cutting_of_their_lineage(spark, monkeypatch):
    monkeypatch.setattr(corpus, "LONGEST_LINEAGE", 3)
    cluster = corpus.Cluster(spark)
    blocks = [
        Sequences(np.array([0, n]), np.zeros(1, np.uint64), np.zeros(n, np.int32), np.zeros((n, 1))) for n in (2, 3)
    ]
    counting = corpus.SparkCorpus(cluster, cluster.keep(spark.sparkContext.parallelize(blocks, 2)))
    totals = [counting.advance(lambda block, step: (block.states + step, block.states.sum()), n) for n in range(8)]
    lineage = counting.blocks.toDebugString().decode()
    cluster.release()
    assert totals == [5 * sum(range(n)) for n in range(8)]
    assert "LocalCheckpointRDD" in lineage and lineage.count("ZippedPartitionsRDD") <= 3
