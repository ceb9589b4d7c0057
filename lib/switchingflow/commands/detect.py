"""switchingflow detect."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from pyspark.sql import SparkSession

from switchingflow import progress
from switchingflow.commands import Outcome
from switchingflow.errors import UserError
from switchingflow.options import Settings
from switchingflow.report import wording
from switchingflow.spark.read.events import SCORING_CONDITIONS, for_scoring, read_events
from switchingflow.spark.runtime.storage import HadoopLocation
from switchingflow.spark.runtime.tasks import alongside
from switchingflow.spark.store import model_folder, publishing
from switchingflow.spark.store.publishing import Workspace
from switchingflow.spark.store.results import Summary, timed, write_results

REPORT, CSV = "report.html", "incidents.csv"
PARTITIONED_TABLES = ("rejected", "users", "incidents", "flags", "summary")


def detect(spark: SparkSession, settings: Settings) -> Outcome:
    output, folder = (
        HadoopLocation(spark, settings.required("output")),
        HadoopLocation(spark, settings.required("model_dir")),
    )
    seconds: dict[str, float] = {}
    progress.begin("reading")
    with timed(seconds, "read"), alongside(spark, lambda: model_folder.load(folder, settings.model)) as detector:
        events = for_scoring(read_events(spark, settings.required("input"), settings.reading, SCORING_CONDITIONS))
        events.check_rejected()
    inputs = [folder, *events.locations]
    with (
        _partition_of(output, settings, inputs)
        if settings.partition
        else publishing.publishing(output, settings.overwrite, inputs, REPORT, CSV) as space
    ):
        return outcome_of(write_results(detector.result(), events, settings, space, seconds), settings)


def outcome_of(summary: Summary, settings: Settings) -> Outcome:
    lines = wording.answer(summary)
    if lines and (users := summary["findings"]["first_users"]):
        lines += ["Open first:", *(f"  {wording.user_line(user)}" for user in users)]
        lines.append(
            f"To see why: {wording.explain_command(str(settings.output), settings.partition, users[0]['user'])}"
        )
    found = f"flagged {summary['flagged']:,} of {summary['events']:,} events ({summary['flagged_share']:.2%})"
    lines.append(f"{found}; results are in {settings.output}")
    return Outcome("\n".join(lines), summary["warnings"], summary["drift"])


@contextlib.contextmanager
def _partition_of(output: HadoopLocation, settings: Settings, inputs: list[HadoopLocation]) -> Iterator[Workspace]:
    """Publishes each table's folder for one KEY=VALUE, the summary last, and touches no other."""
    name = str(settings.partition)
    targets = {table: output / table / name for table in PARTITIONED_TABLES}
    if (output / "summary.json").exists():
        raise UserError(f"{output} holds an unpartitioned output; choose another folder for --partition")
    with publishing.workspace(output / name) as space:
        for target in targets.values():
            publishing.recover(target)
            publishing.check_replaceable(target, settings.overwrite, inputs)
        yield space
        (space.staging / "summary").make_folder()
        (space.staging / "summary.json").move_to(space.staging / "summary" / "summary.json")
        for table, target in targets.items():
            publishing.mark(space.staging / table)
            publishing.swap_in(space.staging / table, target)
