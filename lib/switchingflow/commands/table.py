"""The commands and their options. Each is a function in the module of its name, which --help does not import."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from switchingflow.commands import Outcome

if TYPE_CHECKING:
    from switchingflow.engines.base import Engine

FITTING = "overwrite reading model spark"


class Command(NamedTuple):
    help: str
    options: str  # names of options, and of whole groups; ":model" is the option, as against the group
    required: str = ""
    logs: str = ""  # the options that name files to be read whole


COMMANDS = {
    "run": Command(
        "fit, calibrate and detect",
        f"input train output {FITTING} alpha fdr fail_on_drift allow_empty verdicts ignore "
        "alerts_per_day carry_cols delivery",
        required="input output",
        logs="input train",
    ),
    "fit": Command(
        "Phase A: learn the null model",
        f"input model_dir verdicts results withholding {FITTING}",
        "input model_dir",
        logs="input",
    ),
    "calibrate": Command(
        "Phase B: store the null distributions",
        "model_dir verdicts input alpha overwrite model partitions",
        required="model_dir",
    ),
    "detect": Command(
        "Phase C: flag a log",
        "model_dir registry as_of input output overwrite verdicts reading decision delivery model partitions",
        required="input output",
        logs="input",
    ),
    "stream": Command(
        "detect on the files that arrive in a folder, with Structured Streaming",
        "model_dir registry input output verdicts reading alpha fdr ignore alerts_per_day carry_cols delivery stream "
        "model partitions",
        required="input output",
    ),
    "publish": Command(
        "check a model and move it into a registry",
        "model_dir registry as_of alpha publish overwrite :model",
        required="model_dir registry as_of",
    ),
    "evaluate": Command(
        "compare models on a log",
        f"input train output {FITTING} evaluate alpha social_rate",
        required="output",
        logs="input train labels friends",
    ),
    "report": Command("write an output's HTML report", "input output model_dir partition days report overwrite :model"),
    "explain": Command(
        "show one user, and why an event scored as it did",
        "input model_dir partition days explain :model",
        "input user",
    ),
    "generate": Command("make a Pinterest-shaped log", "output overwrite generate seed partitions", "output"),
    "demo": Command("find odd likes, a takeover and a broken case in generated logs", "output users seed alpha"),
}
OF_EVERY_COMMAND = ["engine", "master", "remote"]


def function_of(name: str) -> Callable[[Engine, Any], Outcome]:
    """It takes the settings; `stream` takes the options as given, to hand them on."""
    return getattr(importlib.import_module(f"{__package__}.{name}"), name)
