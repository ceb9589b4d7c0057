"""Keeps the JVM's start-up notices off the screen, and nothing else that it prints."""

from __future__ import annotations

import contextlib
import os
import re
import threading
from collections.abc import Iterator

STDERR = 2
NOTICE = re.compile(
    rb"WARNING: Using incubator modules|(NOTE: )?Picked up \w*JAVA\w*:|Setting default log level|"
    rb"To adjust logging level|Using Spark's default log4j profile|WARNING: package sun\.\S+ not in java\.base"
)


def _forward(source: int, target: int) -> None:
    with open(source, "rb") as lines, open(target, "wb", buffering=0) as screen:
        for line in lines:
            if not NOTICE.match(line):
                with contextlib.suppress(OSError):  # the JVM would block if nobody read on
                    screen.write(line)


@contextlib.contextmanager
def filtered() -> Iterator[None]:
    """A process that is started inside writes its errors through the filter for as long as it lives."""
    screen, (source, sink) = os.dup(STDERR), os.pipe()
    reader = threading.Thread(target=_forward, args=(source, os.dup(screen)), daemon=True)
    reader.start()
    os.dup2(sink, STDERR)
    os.close(sink)
    try:
        yield
    finally:
        os.dup2(screen, STDERR)
        os.close(screen)
