import numpy as np
import pytest

from switchingflow.data.sequences import Sequences
from switchingflow.engines.spark.phases import corpus, packing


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


@pytest.mark.parametrize("most_at_driver", [1, 3])
def test_sums_over_many_partitions_are_added_in_rounds(spark, monkeypatch, most_at_driver):
    def totals(batches):
        return (sum(batch["id"].to_pylist()) for batch in batches)

    monkeypatch.setattr(packing, "RESULTS_AT_DRIVER", 3)
    assert packing.summed(spark.range(100, numPartitions=11), 11, totals, 0, most_at_driver) == sum(range(100))
