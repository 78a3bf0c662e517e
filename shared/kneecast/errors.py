"""Errors, named for what the caller should do next. Their messages are written for the user."""

from pydantic import ValidationError


class KneecastError(Exception):
    """The base of every error that Kneecast raises on purpose."""


class BadInput(KneecastError, ValueError):
    """A file, message, option or setting cannot be used. Mend it and try again.

    >>> from kneecast import read
    >>> try:
    ...     read("log.csv", decimal=";")
    ... except BadInput as error:
    ...     print(error)
    --decimal: unknown value ';'; choose from '.', ','
    """


class NotEnoughData(KneecastError):
    """The data cannot support what was asked. The message says what is missing.

    >>> from kneecast import train
    >>> try:
    ...     train([])
    ... except NotEnoughData as error:
    ...     print(str(error)[:45])
    none of the 0 cells has two capacity readings
    """


class Unavailable(KneecastError):
    """A server cannot be reached. Nothing was lost; try again later."""


def explain(error: ValidationError) -> str:
    """A validation error on one line. It leaves out the values, which may be huge or secret."""
    problems = error.errors(include_url=False, include_input=False)[:5]
    return "; ".join(
        ": ".join(filter(None, [".".join(str(part)[:64] for part in problem["loc"]), problem["msg"]]))
        for problem in problems
    ).replace("Value error, ", "")
