"""Renders the HTML templates. Everything is escaped, since users, actions and reasons are anyone's text."""

import functools
import importlib.resources
import math
from typing import Any

import jinja2

from switchingflow.report.wording import p_text


@functools.cache
def _environment() -> jinja2.Environment:
    loader = jinja2.FunctionLoader(
        lambda name: importlib.resources.files(__package__).joinpath(name).read_text("utf-8")
    )
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["share"] = lambda value: "n/a" if value is None else f"{value:.2%}"
    environment.filters["thousands"] = "{:,}".format
    environment.filters["p"] = p_text
    environment.globals["bar"] = lambda p_value: round(min(-25 * math.log10(p_value), 100))
    return environment


def render(name: str, **values: Any) -> str:
    return _environment().get_template(name).render(**values)
