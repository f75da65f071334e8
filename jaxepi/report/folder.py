"""The output folder: new results replace the old all together, or not at all."""

import json
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

INDEX = "results.json"
FORMAT = 1
_STAGE = ".jaxepi-unfinished-"


def check_folder(folder: Path, is_result: Callable[[str], bool]) -> None:
    """Refuse a folder that cannot be written, or where results would replace another's file."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise ValueError(f"{nearest} is a file, so it cannot hold results. Give --out a folder.")
    try:
        Path(tempfile.mkdtemp(prefix=_STAGE, dir=nearest)).rmdir()
    except OSError as error:
        raise ValueError(
            f"Cannot write in {nearest}: {error.strerror}. Give --out another folder."
        ) from error
    ours = _earlier_results(folder)
    for path in sorted(folder.glob("*")):
        if is_result(path.name) and (path.name not in ours or path.is_dir()):
            raise ValueError(
                f"Results would replace {path}, which no earlier run wrote. Move it, or give "
                "--out another folder."
            )


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A place to write results. If all goes well, they then replace those in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    stage = Path(tempfile.mkdtemp(prefix=_STAGE, dir=folder))
    new, old = stage / "new", stage / "old"
    try:
        new.mkdir()
        yield new
        for path in new.iterdir():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        with _uninterrupted():
            _exchange(folder, new, old)
    finally:
        # `old` remains only if earlier results could not be put back, and then it must stay.
        shutil.rmtree(new, ignore_errors=True)
        for path in (old, stage):
            with suppress(OSError):
                path.rmdir()


def _exchange(folder: Path, new: Path, old: Path) -> None:
    """Only renames, which need no space. One can still fail, as on a file open in Excel."""
    arriving = {path.name for path in new.iterdir()}
    leaving = [name for name in arriving | _earlier_results(folder) if (folder / name).is_file()]
    moves = [(folder / name, old / name) for name in sorted(leaving, key=INDEX.__eq__)]
    moves += [(new / name, folder / name) for name in sorted(arriving, key=INDEX.__ne__)]
    old.mkdir()
    done = []
    try:
        for source, target in moves:
            source.replace(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        raise
    shutil.rmtree(old, ignore_errors=True)


def _earlier_results(folder: Path) -> set[str]:
    try:
        index = json.loads((folder / INDEX).read_bytes())
        is_newer, listed = index["format"] > FORMAT, {*index["files"]}
    except (OSError, ValueError, KeyError, TypeError):
        return set()
    if is_newer:
        raise ValueError(f"{folder} holds a newer jaxepi's results. Give --out another folder.")
    return listed & {path.name for path in folder.iterdir()}


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Let the last few renames finish. By then there is nothing left to interrupt."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
