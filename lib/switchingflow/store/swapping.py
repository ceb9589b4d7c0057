"""Puts a folder in another's place so that no crash loses the old one.

On an object store a rename is a copy of each file, and may stop halfway. So no folder is trusted for being there:
each step is recorded in a journal beside the target once it is over, and all but a finished swap is undone.
"""

from __future__ import annotations

import contextlib

from switchingflow.errors import UserError, first_cause
from switchingflow.io.files.locations import Location

MARKER = "_switchingflow"
# The journal is a folder. It gains this file when the old output is whole in its hiding place, and that one when the
# new output is whole in the target's.
SET_ASIDE, ARRIVED = "set-aside.json", "arrived"


def _beside(target: Location) -> tuple[Location, Location]:
    """The old output's hiding place, and the journal."""
    return target.parent / f".{target.name}.replaced", target.parent / f".{target.name}.swap"


def swap_in(staged: Location, target: Location) -> None:
    recover(target)
    old, journal = _beside(target)
    try:
        journal.make_folder()
        if target.exists():
            target.move_to(old)
        (journal / "partial").write_json({"from": staged.url, "names": [child.name for child in staged.children()]})
        (journal / "partial").move_to(journal / SET_ASIDE)
        staged.move_to(target)
        (journal / ARRIVED).write(b"")
    except Exception as error:
        with contextlib.suppress(Exception):  # the journal stays, and the next writer tries again
            recover(target)
        raise UserError(f"cannot put {target} in place, so what was there is kept: {first_cause(error)}") from error
    recover(target)


def last_whole(target: Location) -> list[Location]:
    """For a reader: where the last finished output may be. If there are two, a swap is moving it between them."""
    old, journal = _beside(target)
    if (journal / ARRIVED).exists() or not (journal.exists() or old.exists()):
        return [target]
    return [old] if (journal / SET_ASIDE).exists() else [target, old]


def recover(target: Location) -> None:
    """Ends a swap, forwards or backwards; it may itself be cut short. Only for the holder of the lock."""
    old, journal = _beside(target)
    if (journal / ARRIVED).exists():
        old.delete()
        (journal / SET_ASIDE).delete()  # first, since alone it would have the swap undone
    elif journal.exists():
        if (journal / SET_ASIDE).exists():
            arriving = (journal / SET_ASIDE).read_json()
            for name in arriving["names"]:
                if ".work/staging" in arriving["from"]:  # the next job may be using that folder already
                    (target / name).delete()
                else:
                    _move_back(target / name, target.resolve(arriving["from"]) / name)
            if not target.children():
                target.delete()
            (journal / SET_ASIDE).delete()
        _move_back(old, target)
    elif old.exists():  # left by a release that kept no journal
        if target.exists() and ((target / MARKER).exists() or not (old / MARKER).exists()):
            raise UserError(f"a crash left both {target} and {old}, and either may be incomplete; delete one of them")
        target.delete()
        journal.make_folder()
        _move_back(old, target)
    journal.delete()


def _move_back(moved: Location, home: Location) -> None:
    """A rename deletes a file only after copying it, so one that is still at home is whole there."""
    if not moved.exists():
        return
    if not home.exists():
        home.parent.make_folder()
        moved.move_to(home)
        return
    for child in moved.children():
        _move_back(child, home / child.name)
    moved.delete()
