"""One module a command: settings in, an outcome out. `table.py` lists them."""

from collections.abc import Sequence
from typing import NamedTuple


class Outcome(NamedTuple):
    message: str
    warnings: Sequence[str] = ()
    drift: bool = False
