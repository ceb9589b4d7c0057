"""The one exception that means "the user can fix this", and the one category of warning."""

import re
import warnings
from collections.abc import Iterable, Mapping


class UserError(ValueError):
    """A mistake in the input or the settings; the message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     OutlierDetector(alpha=5)
    ... except UserError as error:
    ...     print(error)
    --alpha must be above 0 and below 1, not 5.0
    """


class NeedsSpark(UserError):
    """Something that the local engine cannot do and Spark can. The message says what, as a clause."""


class SwitchingflowWarning(UserWarning):
    """A reason to doubt a result: drift, an alpha finer than the data can resolve, or rows that were left out.

    Examples
    --------
    To stop a program instead:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", SwitchingflowWarning)
    """


def left_out(rejections: Mapping[str, int]) -> list[str]:
    return [f"{n:,} rows could not be used: {problem}" for problem, n in sorted(rejections.items())]


def warn(messages: Iterable[str]) -> None:
    for message in dict.fromkeys(messages):
        warnings.warn(message, SwitchingflowWarning, stacklevel=3)


def user_message(error: BaseException) -> str | None:
    """The message of a UserError, also of one that an executor raised and Spark wrapped in a traceback."""
    if isinstance(error, UserError):
        return str(error)
    wrapped = re.search(r"^switchingflow\.errors\.UserError: (.*)$", str(error), re.MULTILINE)
    return wrapped.group(1) if wrapped else None


def first_cause(error: BaseException) -> str:
    """The line of another library's error that says what went wrong."""
    java = getattr(error, "java_exception", None)
    lines = [line.strip(": \t") for line in str(java.toString() if java else error).splitlines()]
    lines = [line for line in lines if line] or [type(error).__name__]
    return next((line for line in lines if re.search(r"\[[A-Z_.]+\]", line)), lines[0])[:400]
