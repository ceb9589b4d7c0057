"""The commands and their options. Each imports its module only when it runs, so that --help loads no Spark."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from switchingflow.commands import Outcome
from switchingflow.options import Settings

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

Function = Callable[["SparkSession", Settings], Outcome]
FITTING = "overwrite reading model spark"
DECIDING = "alpha fdr fail_on_drift"


class Command(NamedTuple):
    function: Function
    help: str
    options: str  # names of options, and of whole groups; ":model" is the option, as against the group
    required: str


COMMANDS: dict[str, Command] = {}


def command(text: str, options: str, required: str = "") -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        COMMANDS[function.__name__] = Command(function, text, options, required)
        return function

    return register


@command("fit, calibrate and detect", f"input train output {FITTING} {DECIDING}", required="input output")
def run(spark: SparkSession, settings: Settings) -> Outcome:
    from switchingflow.commands.run import run

    return run(spark, settings)


@command("Phase A: learn the null model", f"input model_dir {FITTING}", required="input model_dir")
def fit(spark: SparkSession, settings: Settings) -> Outcome:
    from switchingflow.commands.fit import fit

    return fit(spark, settings)


@command(
    "Phase B: store the null distributions", "model_dir alpha overwrite model master partitions", required="model_dir"
)
def calibrate(spark: SparkSession, settings: Settings) -> Outcome:
    from switchingflow.commands.calibrate import calibrate

    return calibrate(spark, settings)


@command(
    "Phase C: flag a log",
    "model_dir registry as_of input output overwrite reading decision model master partitions",
    required="input output",
)
def detect(spark: SparkSession, settings: Settings) -> Outcome:
    from switchingflow.commands.detect import detect

    return detect(spark, settings)


@command(
    "check a model and move it into a registry",
    "model_dir registry as_of alpha publish overwrite :model master",
    required="model_dir registry as_of",
)
def publish(spark: SparkSession, settings: Settings) -> Outcome:
    from switchingflow.commands.publish import publish

    return publish(spark, settings)


@command("compare models on a log", f"input train output {FITTING} evaluate alpha social_rate", required="output")
def evaluate(spark: SparkSession, settings: Settings) -> Outcome:
    from switchingflow.commands.evaluate import evaluate

    return evaluate(spark, settings)


@command("write an output's HTML report", "input output model_dir partition report overwrite :model master")
def report(spark: SparkSession, settings: Settings) -> Outcome:
    from switchingflow.commands.report import report

    return report(spark, settings)


@command(
    "show one user, and why an event scored as it did",
    "input model_dir partition explain :model master",
    required="input user",
)
def explain(spark: SparkSession, settings: Settings) -> Outcome:
    from switchingflow.commands.explain import explain

    return explain(spark, settings)


@command("make a Pinterest-shaped log", "output overwrite generate seed master partitions", required="output")
def generate(spark: SparkSession, settings: Settings) -> Outcome:
    from switchingflow.commands.generate import generate

    return generate(spark, settings)


@command("find odd likes, a takeover and a broken case in generated logs", "output users seed alpha master")
def demo(spark: SparkSession, settings: Settings) -> Outcome:
    from switchingflow.commands.demo import demo

    return demo(spark, settings)
