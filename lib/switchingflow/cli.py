"""The command line. Options are checked here, before an engine starts."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import io
import logging
import os
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from switchingflow import __version__, progress
from switchingflow.commands import Outcome, failures
from switchingflow.commands.table import COMMANDS, OF_EVERY_COMMAND, function_of
from switchingflow.engines import choosing
from switchingflow.engines.choosing import Choice
from switchingflow.errors import NeedsSpark, UserError
from switchingflow.options import OPTION_TYPES, Settings, config_file, flag, normalised

EXIT_USER_ERROR, EXIT_DRIFT, EXIT_INTERRUPTED = 2, 3, 130
TITLES = {"spark": "engine", "connect": "engine"}  # of the groups of options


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
        wanted = [*command.options.split(), *OF_EVERY_COMMAND]
        for field in dataclasses.fields(Settings):
            group, kind = field.metadata["group"], OPTION_TYPES[field.name]
            if group in wanted or (":model" if field.name == "model" else field.name) in wanted:
                title = TITLES.get(group, group)
                section = sections[title] = sections.get(title) or own.add_argument_group(title)
                default = "" if field.default is None or kind is bool else f" (default: {field.default})"
                how: dict[str, Any] = {"action": argparse.BooleanOptionalAction} if kind is bool else {"type": kind}
                if field.metadata.get("repeated"):
                    how["action"] = "append"
                if "choices" in field.metadata:
                    how["metavar"] = "|".join(field.metadata["choices"])
                section.add_argument(flag(field.name), help=field.metadata["help"] + default, **how)
    return parser


def _as_typed(flags: dict[str, Any]) -> dict[str, Any]:
    """In an ASCII locale Python leaves other bytes of an argument undecoded, which suits only a path."""
    paths = {field.name for field in dataclasses.fields(Settings) if field.metadata["group"] == "paths"}
    texts = {name: value for name, value in flags.items() if isinstance(value, str) and name not in paths}
    undecoded = {name: text for name, text in texts.items() if any("\udc80" <= each <= "\udcff" for each in text)}
    return flags | {name: os.fsencode(text).decode(errors="replace") for name, text in undecoded.items()}


def parse(arguments: Sequence[str]) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """The command, and the options that the user gave, checked, and those of them that were flags."""
    flags = vars(_parser().parse_args(arguments))
    name, path = flags.pop("command"), flags.pop("conf")
    flags = _as_typed(flags)
    given = (config_file.read(path) if path else {}) | normalised(flags)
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
                from switchingflow.models import model_class

                model_class(model.strip())
    return name, given, normalised(flags)


def _execute(name: str, given: dict[str, Any], flags: dict[str, Any], submitted: bool) -> int:
    settings = Settings.of(given)
    logs = [path for option in COMMANDS[name].logs.split() if (path := getattr(settings, option))]
    used = {"output", "model_dir", "registry", "input", "verdicts", "results"} & set(COMMANDS[name].options.split())
    paths = [path for option in sorted(used) if (path := getattr(settings, option))]
    if name == "calibrate":  # a config's input is for detect, unless there are verdicts to look for in it
        logs = [settings.input] if settings.verdicts and settings.input else []
        paths = [path for path in paths if path != settings.input]
    bars = progress.is_watched() and not settings.verbose
    progress.log.setLevel(logging.WARNING if bars else logging.DEBUG if settings.verbose else logging.INFO)

    def attempt(choice: Choice) -> Outcome:
        print(choice, file=sys.stderr)
        with (
            choosing.running(choice, settings, logs, fits=name in ("run", "fit", "demo")) as engine,
            progress.shown() if bars else contextlib.nullcontext(),
        ):
            if name not in ("calibrate", "detect"):
                return function_of(name)(engine, given if name == "stream" else settings)
            from switchingflow.commands.opening import with_stored_model

            return with_stored_model(engine, name, given, flags)

    choice = choosing.choose(settings, paths, logs, submitted)
    try:
        outcome = attempt(choice)
    except NeedsSpark as cause:
        outcome = attempt(choosing.instead_of(choice, cause))
    for warning in outcome.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    print(outcome.message)
    return EXIT_DRIFT if settings.fail_on_drift and outcome.drift else 0


def main(arguments: Sequence[str] | None = None, submitted: bool = False) -> int:
    log, handler = progress.log, logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    log.addHandler(handler)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a log's text may have letters that the terminal lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return _execute(*parse(sys.argv[1:] if arguments is None else arguments), submitted)
    except KeyboardInterrupt:
        print("switchingflow: interrupted", file=sys.stderr)
        return EXIT_INTERRUPTED
    except Exception as error:
        message = failures.one_line(error)
        if message is None:
            raise
        print(f"switchingflow: error: {message}", file=sys.stderr)
        return EXIT_USER_ERROR
    finally:
        log.removeHandler(handler)


def submit(command: str) -> None:
    """For the files in jobs/. Databricks takes any SystemExit for a failure, so success raises none."""
    if status := main([command, *sys.argv[1:]], submitted=True):
        sys.exit(status)
