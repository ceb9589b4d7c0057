"""Small helpers for the sentences that people read."""


def printable(text: object) -> str:
    """Control characters are spelled out, so that a log cannot move the cursor or forge a line."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(text))


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}" if n == 1 else f"{n:,} {noun}s"
