"""Results go to standard output, and progress and errors to standard error. No text is markup."""

import json
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Column, Table
from rich.text import Text


class Terminal:
    """With `as_json`, standard output gets the result alone."""

    def __init__(self, as_json: bool) -> None:
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):  # A title may hold letters that a code page lacks.
                stream.reconfigure(errors="backslashreplace")
        self.as_json = as_json
        self._out, self._err = Console(quiet=as_json), Console(stderr=True)
        if not self._out.is_terminal:
            self._out.width = 1000  # In a file, no cell is folded.

    def result(self, values: Any) -> None:
        if self.as_json:
            print(json.dumps(values, indent=1, allow_nan=False))

    def say(self, text: str, style: str = "") -> None:
        self._out.print(_plain(text, style), soft_wrap=True)

    def heading(self, text: str) -> None:
        self.say(f"\n{text}", "bold")

    def warn(self, text: str) -> None:
        self.say(f"Warning: {text}", "yellow")

    def facts(self, by_label: Mapping[str, str]) -> None:
        width = max(map(len, by_label), default=0)
        for label, fact in by_label.items():
            self.say(f"  {label:<{width}}  {fact}")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        columns = [
            Column(
                _plain(name.replace("_", " ")),
                justify="right" if position else "left",
                overflow="fold",
            )
            for position, name in enumerate(header)
        ]
        table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 2))
        for row in rows:
            table.add_row(*map(_plain, row))
        self._out.print(table)

    def error(self, message: str, key: str | None = None) -> None:
        self._err.print(_plain(f"Error: {message}", "red"), soft_wrap=True)
        self.result({"error": message, "key": key})

    @contextmanager
    def working(self, label: str, done: int = 0, total: int | None = None) -> Iterator[None]:
        """A bar of the steps done, on a terminal."""
        if not self._err.is_terminal:
            yield
            return
        name = TextColumn("{task.description}", markup=False)
        columns = (SpinnerColumn(), name, BarColumn(), TimeElapsedColumn())
        options: Any = dict(transient=True, refresh_per_second=4, redirect_stdout=False)
        with Progress(*columns, console=self._err, **options) as bar:
            bar.add_task(_plain(label).plain, completed=done, total=total)
            yield


def _plain(text: str, style: str = "") -> Text:
    """Without the characters that steer a terminal."""
    return Text("".join(c if c.isprintable() or c == "\n" else " " for c in text), style)
