"""Checks and remedies for plain arguments, which every layer takes."""

from numbers import Real
from typing import Any


def whole_number(given: Any, name: str, least: int = 1) -> int:
    """`given` as an int. A float such as 1e4 is welcome; True is a mistake."""
    is_number = isinstance(given, Real) and not isinstance(given, bool)
    if not is_number or not least <= given < float("inf") or given != int(given):
        raise ValueError(f"{name} is {given!r}; give a whole number, {least} or more.")
    return int(given)


def how_to_install(extra: str) -> str:
    return f'Install jaxepi with the extra `{extra}`: in its folder, pip install ".[{extra}]".'
