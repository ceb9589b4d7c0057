"""The kinds of outlier. docs/output.md describes each."""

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
    "silence",  # of incidents only, since it has no event
)
REAL, SWAP, INSERT, NOVEL, DETOUR, SKIP, ORDER, REPEAT, RUN, START, END, MAKE_UP, ATTRIBUTE, TIMING, FLOOD, VALUE = (
    range(16)
)
COMPLETE_ONLY = ("start", "end", "make_up")
SEQUENCE_KINDS = KINDS[:TIMING]  # each of the others has a source of its own


def number_of(kind: str) -> int:
    return KINDS.index(kind) + 1
