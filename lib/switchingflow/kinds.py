"""The kinds of outlier, and the traits by which they are treated. docs/output.md describes each."""

KINDS = (
    "swap",
    "insert",
    "novel",
    "detour",
    "skip",
    "order",
    "repeat",
    "run",
    "start",
    "end",
    "make_up",
    "attribute",
    "timing",
    "flood",
    "value",
    "custom",
    "silence",
)
REAL, SWAP, INSERT, NOVEL, DETOUR, SKIP, ORDER, REPEAT, RUN, START, END, MAKE_UP, ATTRIBUTE, TIMING, FLOOD, VALUE = (
    range(16)
)
COMPLETE_ONLY = ("start", "end", "make_up")
SEQUENCE_KINDS = KINDS[:TIMING]  # each of the others has a source of its own


# One user's events of these kinds come by the hundred from one cause. They make incidents of their own, are no drift,
# and are news whatever else has changed.
IN_BULK = ("flood",)
EVENTLESS = ("silence",)  # these are kinds of incidents only, which finders give


def number_of(kind: str) -> int:
    return KINDS.index(kind) + 1


BULK_NUMBERS = tuple(map(number_of, IN_BULK))
