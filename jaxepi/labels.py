"""Users' text in figures. It lies below `plots`, as results draw themselves too."""

from typing import Any


def plain(text: Any) -> str:
    """Text that matplotlib shows as it is: not as mathematics, nor hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped
