"""Generates a small log, learns from its pins, and prints some flagged likes among their users' other events."""

from __future__ import annotations

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from switchingflow.commands import Outcome, generate, run
from switchingflow.options import Settings
from switchingflow.spark.runtime.storage import Location

N_EXAMPLES = 3
# A fixed size and no refinement keep the first run, which also compiles the kernels, short.
QUICK = {"environments": 48, "sweeps": 20, "refine": False}


def demo(spark: SparkSession, settings: Settings) -> Outcome:
    root = (settings.output or "out/demo").rstrip("/")
    log, results = f"{root}/log", f"{root}/results"
    generate.generate(spark, settings.replace(output=log, overwrite=True))
    where = {"train_where": "kind != 'like'", "input_where": "kind = 'like'"}
    outcome = run.run(spark, settings.replace(input=f"{log}/events", output=results, overwrite=True, **where, **QUICK))

    summary = (Location(spark, results) / "summary.json").read_json()
    flags = spark.read.parquet((Location(spark, results) / "flags").pattern)
    examples = (
        flags.where("is_outlier and position >= 3 and not new_user")
        .orderBy(F.desc("score"))
        .limit(N_EXAMPLES)
        .collect()
    )
    likes = flags.where(F.col("user").isin([example.user for example in examples])).collect()
    lines = []
    for example in examples:
        lines += ["", f"Likes of {example.user}"]
        for like in sorted((like for like in likes if like.user == example.user), key=lambda like: like.position):
            if abs(like.position - example.position) <= 3:
                mark = ">>" if like.is_outlier else "  "
                lines.append(f"  {mark} {like.action:<24} p = {like.p_value:.4f}  {like.reason or ''}".rstrip())
        lines.append(f"  expected instead of {example.action}: {', '.join(example.expected)}")
    lines += [
        "",
        f"Flagged {summary['flagged']:,} of {summary['events']:,} likes at alpha "
        f"{settings.alpha:g}; results are in {results}",
    ]
    lines.append(f"To see them in a browser: switchingflow report --input {results}")
    return Outcome("\n".join(lines), outcome.warnings)
