"""Phase A on Spark."""

from __future__ import annotations

from switchingflow.engines.base import as_read, begin_fit
from switchingflow.engines.spark.phases import packing
from switchingflow.engines.spark.phases.actions import common_values, vocabulary_of
from switchingflow.engines.spark.phases.corpus import Cluster, SparkCorpus
from switchingflow.engines.spark.read.events import SparkEvents
from switchingflow.engines.spark.tables import SparkTable
from switchingflow.feedback.verdicts import Verdicts
from switchingflow.io.files.locations import Location
from switchingflow.options import Settings
from switchingflow.phases.fit import fitting
from switchingflow.store.checkpoints import Checkpoints, fingerprint_of
from switchingflow.store.stored_model import StoredModel


def fit(
    cluster: Cluster, events: SparkEvents, settings: Settings, checkpoints: Location | None, verdicts: Verdicts | None
) -> StoredModel:
    """The model's tables are lazy: write or materialise them before the cluster is released."""
    events = events.with_learned_templates()
    vocabulary, rare_actions = vocabulary_of(events, settings.fitting)
    begin_fit(events, vocabulary, settings)
    partitions = packing.n_partitions(cluster.spark, events.n_accepted, settings.partitions)
    if checkpoints:
        cluster.checkpoints = Checkpoints(checkpoints, settings, "spark", partitions)
        partitions = cluster.checkpoints.partitions
    cluster.in_memory = partitions <= cluster.spark.sparkContext.defaultParallelism
    histories = SparkCorpus(cluster, cluster.keep(packing.pack(events, partitions)))
    if cluster.checkpoints:
        cluster.checkpoints.bind(histories.total(fingerprint_of) + (verdicts.fingerprint if verdicts else 0))
        if events.extract:  # that pass has packed the blocks
            events.extract.release()
    fitted, with_states = fitting.fit(histories, vocabulary, settings.fitting, verdicts)
    assert isinstance(with_states, SparkCorpus)
    return StoredModel(
        as_read(fitted, events, common_values(events)),
        SparkTable(packing.history_frame(cluster.spark, with_states.blocks)),
        None if rare_actions is None else SparkTable(rare_actions),
    )
