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
)
REAL, SWAP, INSERT, NOVEL, DETOUR, SKIP, ORDER, REPEAT, RUN, START, END, MAKE_UP, ATTRIBUTE, TIMING, FLOOD, VALUE = (
    range(len(KINDS) + 1)
)
COMPLETE_ONLY = ("start", "end", "make_up")
MAGNITUDES = ("flood", "value")  # judged by their size, beside the model of the sequence


def number_of(kind: str) -> int:
    return KINDS.index(kind) + 1
