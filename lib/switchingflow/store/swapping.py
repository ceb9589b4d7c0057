"""Puts folders in others' places, all or none, so that no crash loses the old ones or mixes them with the new.

On an object store a rename is a copy of each file, and may stop halfway. So no folder is trusted for being there:
each step is recorded in a journal beside the target once it is over, and all but a finished swap is undone.

A partition is several folders: the target ROOT/summary/NAME, and its tables ROOT/TABLE/NAME. Every old folder leaves
before any new one comes. The summary leaves first and comes last, so where it is, all the tables are whole and its own.
"""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator, Mapping
from typing import NoReturn

from switchingflow.errors import UserError, first_cause
from switchingflow.io.files.locations import Location
from switchingflow.store.leases import Busy, Check

MARKER, SUMMARY, SUCCESS = "_switchingflow", "summary.json", "_SUCCESS"
# The journal is a folder. It gains these files in turn: before anything moves; when the old output
# is whole in its hiding place; and when the new output is whole in the target's.
TABLES, SET_ASIDE, ARRIVED = "tables.json", "set-aside.json", "arrived"


def _hiding_place(target: Location) -> Location:
    return target.parent / f".{target.name}.replaced"


def _journal(target: Location) -> Location:
    return target.parent / f".{target.name}.swap"


def _table(target: Location, name: str) -> Location:
    return target.parent.parent / name / target.name


def _record(journal: Location, name: str, value: object) -> None:
    if journal.is_object_store:  # where a file appears whole
        return (journal / name).write_json(value)
    (journal / "partial").write_json(value)
    (journal / "partial").move_to(journal / name)


def _names(folder: Location) -> list[str]:
    return [child.name for child in folder.children()]


def swap_in(
    staged: Location, target: Location, tables: Mapping[str, Location | None] = {}, check: Check = lambda: None
) -> None:
    """`tables` has each table's staged folder, or None for one that is to go. Only for the holder of the lock."""
    recover(target)
    journal, arriving = _journal(target), {name: folder for name, folder in tables.items() if folder}
    try:
        with _sigterm_as_exception():
            _record(journal, TABLES, list(tables))
            for place in (target, *(_table(target, name) for name in tables)):
                if place.exists():
                    check()
                    _set_aside(place)
            contents = {name: _names(folder) for name, folder in arriving.items()}
            _record(journal, SET_ASIDE, {"from": staged.url, "names": _names(staged), "tables": contents})
            for folder, place in (*((each, _table(target, name)) for name, each in arriving.items()), (staged, target)):
                check()
                _bring(folder, place)
            check()
            (journal / ARRIVED).write(b"")
    except Busy:  # the journal is the new holder's to settle
        raise
    except BaseException as error:
        with contextlib.suppress(Exception):  # the journal stays, and the next writer tries again
            check()
            recover(target)
        if not isinstance(error, Exception):
            raise
        raise UserError(f"cannot put {target} in place, so what was there is kept: {first_cause(error)}") from error
    recover(target)


@contextlib.contextmanager
def _sigterm_as_exception() -> Iterator[None]:
    """Schedulers stop a job with SIGTERM, and leave it a few seconds in which to put the old output back."""

    def leave(number: int, _: object) -> NoReturn:
        raise SystemExit(128 + number)

    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _set_aside(place: Location) -> None:
    old = _hiding_place(place)
    if place.is_object_store and (place / SUMMARY).exists():
        (place / SUMMARY).move_to(old / SUMMARY)
    _merge(place, old)


def _bring(staged: Location, place: Location) -> None:
    """Where files arrive one by one, those that say "whole" come last."""
    names = _names(staged) if staged.is_object_store else []
    if SUMMARY in names:
        for name in sorted(names, key=lambda name: name == SUMMARY):
            _bring(staged / name, place / name)
    elif SUCCESS in names and len(names) > 1:
        content = (staged / SUCCESS).read()
        (staged / SUCCESS).delete()
        staged.move_to(place)
        (place / SUCCESS).write(content)
    else:
        staged.move_to(place)


def last_whole(target: Location, table: str | None = None) -> list[Location]:
    """For a reader: where the last finished output is, or one of its tables.

    If there are two places, a swap is moving it between them, and each of its files is whole in the first that has it.
    """
    journal, place = _journal(target), _table(target, table) if table else target
    old = _hiding_place(place)
    if not journal.exists():  # earlier releases kept none, or one for each table
        return last_whole(place) if table else [place, old] if old.exists() else [place]
    if (journal / ARRIVED).exists():
        return [place]
    if table and not ((journal / TABLES).exists() and table in (journal / TABLES).read_json()):
        return [place]
    return [old] if (journal / SET_ASIDE).exists() else [place, old]


def recover(target: Location) -> None:
    """Ends a swap, forwards or backwards; it may itself be cut short. Only for the holder of the lock."""
    journal = _journal(target)
    if not journal.exists():
        if not (old := _hiding_place(target)).exists():
            return
        # It was left by a release that kept no journal.
        if target.exists() and ((target / MARKER).exists() or not (old / MARKER).exists()):
            raise UserError(f"a crash left both {target} and {old}, and either may be incomplete; delete one of them")
        target.delete()
        _record(journal, TABLES, [])
    steps = _names(journal)
    places = [*(_table(target, name) for name in ((journal / TABLES).read_json() if TABLES in steps else [])), target]
    if ARRIVED in steps:
        for place in places:
            _hiding_place(place).delete()
        (journal / SET_ASIDE).delete()  # first, since alone it would have the swap undone
    else:
        if SET_ASIDE in steps:
            _send_back(target, (journal / SET_ASIDE).read_json())
            (journal / SET_ASIDE).delete()
        for place in places:
            _merge(_hiding_place(place), place)
    journal.delete()


def _send_back(target: Location, arriving: dict) -> None:
    """Takes away what has arrived, and nothing else."""
    contents = [(_table(target, name), names) for name, names in arriving.get("tables", {}).items()]
    for place, names in [(target, arriving["names"]), *contents]:
        for name in sorted(names, key=lambda name: name not in (SUMMARY, SUCCESS)):
            if ".work/staging" in arriving["from"]:  # a dead job's own work
                (place / name).delete()
            else:
                _merge(place / name, target.resolve(arriving["from"]) / name)
        place.delete_if_empty()


def _merge(moved: Location, home: Location) -> None:
    """Moves what is not at home yet. A rename deletes a file only after copying it, so one that is there is whole."""
    if not moved.exists():
        return
    children = moved.children()
    if not home.exists() and not (moved.is_object_store and any(child.name == SUMMARY for child in children)):
        return moved.move_to(home)
    for child in sorted(children, key=lambda child: child.name == SUMMARY):
        _merge(child, home / child.name)
    moved.delete()
