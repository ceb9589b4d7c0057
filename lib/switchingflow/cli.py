"""The command line. Options are checked here, before Spark starts."""

from __future__ import annotations

import argparse
import dataclasses
import importlib
import logging
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import yaml

from switchingflow import __version__
from switchingflow.errors import UserError, user_message
from switchingflow.options import OPTION_TYPES, Settings, flag, normalised

EXIT_USER_ERROR, EXIT_DRIFT = 2, 3


class Command(NamedTuple):
    job: str  # module:function, imported only when it runs
    help: str
    options: str  # names of options, and of whole groups
    required: str


FITTING = "overwrite reading model spark"
DECIDING = "alpha fdr fail_on_drift"
COMMANDS = {
    "run": Command(
        "spark.jobs:run", "fit, calibrate and detect", f"input train output {FITTING} {DECIDING}", "input output"
    ),
    "fit": Command("spark.jobs:fit", "Phase A: learn the null model", f"input model_dir {FITTING}", "input model_dir"),
    "calibrate": Command(
        "spark.jobs:calibrate",
        "Phase B: store the null distributions",
        "model_dir alpha overwrite model master partitions",
        "model_dir",
    ),
    "detect": Command(
        "spark.jobs:detect",
        "Phase C: flag a log",
        "model_dir registry as_of input output overwrite reading decision model master partitions",
        "input output",
    ),
    "publish": Command(
        "spark.registry:publish",
        "check a model and move it into a registry",
        "model_dir registry as_of alpha overwrite :model master",
        "model_dir registry as_of",
    ),
    "evaluate": Command(
        "evaluation.job:evaluate",
        "compare models on a log",
        f"input train output {FITTING} evaluate alpha social_rate",
        "output",
    ),
    "report": Command(
        "report.job:report",
        "write an output's HTML report",
        "input output model_dir partition overwrite :model master",
        "",
    ),
    "generate": Command(
        "spark.generate:generate",
        "make a Pinterest-shaped log",
        "output overwrite generate seed master partitions",
        "output",
    ),
    "demo": Command("spark.demo:demo", "generate a small log and flag its likes", "output users seed alpha master", ""),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message}; see '{self.prog} --help'")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="switchingflow", description="Finds contextual outliers in per-user event logs.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, command in COMMANDS.items():
        own = commands.add_parser(name, help=command.help, description=command.help, allow_abbrev=False)
        own.add_argument("--conf", metavar="FILE", help="a YAML file of options; flags win")
        sections: dict[str, Any] = {}
        wanted = command.options.split()
        for field in dataclasses.fields(Settings):
            group, kind = field.metadata["group"], OPTION_TYPES[field.name]
            # A colon marks the option "model", as against the group of that name.
            if group in wanted or (":model" if field.name == "model" else field.name) in wanted:
                section = sections[group] = sections.get(group) or own.add_argument_group(group)
                default = "" if field.default is None or kind is bool else f" (default: {field.default})"
                how: dict[str, Any] = {"action": argparse.BooleanOptionalAction} if kind is bool else {"type": kind}
                if "choices" in field.metadata:
                    how["metavar"] = "|".join(field.metadata["choices"])
                section.add_argument(flag(field.name), help=field.metadata["help"] + default, **how)
    return parser


def _config(path: str) -> dict[str, Any]:
    try:
        values = yaml.safe_load(Path(path).read_bytes()) or {}
    except OSError as error:
        raise UserError(f"cannot read --conf {path}: {error.strerror}") from None
    except yaml.YAMLError as error:
        raise UserError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(values, dict):
        raise UserError(f"{path} must hold lines of the form 'option: value'")
    return normalised(values)


def parse(arguments: Sequence[str]) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """The command, and the options that the user gave, checked, and those of them that were flags."""
    flags = vars(_parser().parse_args(arguments))
    name, path = flags.pop("command"), flags.pop("conf")
    given = (_config(path) if path else {}) | normalised(flags)
    if name == "fit" and "input" in normalised(flags):
        given.pop("train", None)
    elif name == "fit" and "train" in given:
        given["input"] = given["train"]
    settings = Settings.of(given)
    for option in COMMANDS[name].required.split():
        settings.required(option)
    if name == "detect":
        settings.required("as_of" if settings.registry else "model_dir")
    if name == "evaluate" and settings.experiment not in ("social", "timing"):
        settings.required("input")
    if name in ("run", "fit", "evaluate"):
        for model in settings.models.split(",") if name == "evaluate" else [settings.model]:
            if model not in ("switchingflow", settings.experiment and "default"):  # these are there, and slow to import
                importlib.import_module("switchingflow.models").model_class(model.strip())
    return name, given, normalised(flags)


def _check_unchanged(name: str, flags: dict[str, Any], fitted: dict[str, Any]) -> None:
    """Model flags may be repeated after `fit`, but one that could not take effect is a mistake."""
    free = ("calibration", "seed") if name == "calibrate" else ()
    for option, value in flags.items():
        if option in fitted and option not in free and value != fitted[option] and fitted[option] is not None:
            raise UserError(f"the model was fitted with {flag(option)} {fitted[option]}; fit again to change that")


def _execute(name: str, given: dict[str, Any], flags: dict[str, Any]) -> int:
    from pyspark.logger import PySparkLogger

    from switchingflow.spark import session

    settings = Settings.of(given)
    module, function = COMMANDS[name].job.split(":")
    for source in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
        PySparkLogger.getLogger(source).disabled = True  # they print a stack trace for each mistake in a condition
    with session.running(settings.master, settings.time_zone) as spark:
        if name in ("calibrate", "detect"):
            from switchingflow.spark import model_folder, registry
            from switchingflow.spark.storage import Location

            if name == "detect" and settings.registry:
                given = given | {
                    "model_dir": registry.version_for(
                        Location(spark, settings.registry), settings.required("as_of")
                    ).url
                }
            manifest = model_folder.read_manifest(Location(spark, str(given["model_dir"])))
            facts = manifest["facts"]
            _check_unchanged(name, flags, facts["settings"] | {"statistic": manifest["statistic"]})
            stored = {"calibration": facts["settings"]["calibration"], "seed": facts["settings"]["seed"]}
            settings = Settings.of(stored | model_folder.column_options(facts) | given)
        result = getattr(importlib.import_module(f"switchingflow.{module}"), function)(spark, settings)
    for warning in result.get("warnings", []):
        print(f"warning: {warning}", file=sys.stderr)
    print(_outcome(name, settings, result))
    return EXIT_DRIFT if settings.fail_on_drift and result.get("drift") else 0


def _outcome(name: str, settings: Settings, result: dict[str, Any]) -> str:
    if name == "fit":
        return f"fitted {result['events']:,} events of {result['users']:,} users; the model is in {settings.model_dir}"
    if name == "calibrate":
        held_out = result["held_out_false_positive_rate"]
        rates = f"{result['simulated_false_positive_rate']:.2%} simulated" + (
            "" if held_out is None else f", {held_out:.2%} held out"
        )
        return f"at alpha {settings.alpha:g}: beta {result['beta']:.3g}, false positives {rates}"
    if name in ("run", "detect"):
        return (
            f"flagged {result['flagged']:,} of {result['events']:,} events "
            f"({result['flagged_share']:.2%}); results are in {settings.output}"
        )
    return result["message"]


def _known_cause(error: Exception) -> str | None:
    """Spark's errors that are the user's to fix: an unreadable file, or a condition that fails on the data."""
    kinds = "FAILED_READ_FILE|CAST_INVALID_INPUT|PARQUET_TYPE_ILLEGAL|CANNOT_READ_FILE_FOOTER"
    found = re.search(rf"\[({kinds})[\w.]*\] (.*?)( SQLSTATE|$)", str(error), re.MULTILINE)
    return user_message(error) or (found.group(2).strip() if found else None)


def main(arguments: Sequence[str] | None = None) -> int:
    log, handler = logging.getLogger("switchingflow"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        return _execute(*parse(sys.argv[1:] if arguments is None else arguments))
    except Exception as error:
        message = _known_cause(error)
        if message is None:
            raise
        print(f"switchingflow: error: {message}", file=sys.stderr)
        return EXIT_USER_ERROR
    finally:
        log.removeHandler(handler)
