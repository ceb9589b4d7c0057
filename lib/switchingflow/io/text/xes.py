"""XES event logs (IEEE 1849), with the column names that pm4py gives them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any, NoReturn
from xml.parsers import expat

from switchingflow.errors import UserError
from switchingflow.io.files.compression import BLOCK_BYTES

STANDARD_COLUMNS = {"user_col": "case:concept:name", "action_col": "concept:name", "time_col": "time:timestamp"}
# Only the events of a trace that had to be renamed have this column.
WRITTEN_NAME = "case:written_name"


class _Log:
    """Gathers events as the parser meets them. A trace's own attributes may follow its events."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.done: list[dict[str, str]] = []
        self._open: list[str] = []
        self._trace: dict[str, str] = {}
        self._events: list[dict[str, str]] = []
        self._names: Counter[str] = Counter()

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        tag, parent = tag.rpartition(":")[2], self._open[-1] if self._open else None
        self._open.append(tag)
        if parent is None and tag != "log":
            raise UserError(f"{self.name} is XML but no XES log: it starts with <{tag}>")
        if tag == "event":
            self._events.append({})
        elif "key" in attributes and "value" in attributes:
            if parent == "event":
                self._events[-1][attributes["key"]] = attributes["value"]
            elif parent == "trace":
                self._trace["case:" + attributes["key"]] = attributes["value"]
        elif parent == "log" and tag in ("events", "objects"):
            raise UserError(f"{self.name} is an object-centric log (OCEL); flatten it to XES or CSV first")

    def end(self, _: str) -> None:
        self._open.pop()
        if len(self._open) == 1:
            if self._events and (name := self._trace.get(STANDARD_COLUMNS["user_col"], "").strip()):
                self._keep_apart(name)
            self.done += (event | self._trace for event in self._events)
            self._trace, self._events = {}, []

    def _keep_apart(self, name: str) -> None:
        """Each trace is a case of its own, whatever it is called."""
        unique = name
        while self._names[unique]:
            self._names[name] += 1
            unique = f"{name} ({self._names[name]})"
        self._names[unique] += 1
        if unique != name:
            self._trace |= {STANDARD_COLUMNS["user_col"]: unique, WRITTEN_NAME: name}

    def refuse_doctype(self, *_: object) -> NoReturn:
        raise UserError(f"{self.name} has a DOCTYPE, which XES has no use for; entities are never resolved")


def events(stream: Any, name: str) -> Iterator[dict[str, str]]:
    log, parser = _Log(name), expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = log.start, log.end
    parser.StartDoctypeDeclHandler = log.refuse_doctype
    while True:
        block = stream.read(BLOCK_BYTES)
        try:
            parser.Parse(block, not block)
        except UserError:
            raise
        except (expat.ExpatError, ValueError, LookupError) as error:
            raise UserError(f"{name} is not valid XES: {error}") from None
        yield from log.done
        log.done = []
        if not block:
            return
