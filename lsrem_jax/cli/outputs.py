"""Writing results so that a run which fails or is stopped leaves a folder as it was."""

import contextlib
import os
import re
import shutil
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import psutil

from lsrem_jax.errors import InputError

_DRAFT = ".lsrem-"


def is_among(target: Path, paths: Iterable[Any]) -> bool:
    there = (x for x in paths if x is not None and os.path.exists(x))
    return os.path.exists(target) and any(map(target.samefile, there))


def check_writable(folder: Path, names: Sequence[str], inputs: Sequence[Any] = ()) -> None:
    """Refuse now, before any work is done, what `staged` could not or should not write."""
    with _explained(folder):
        for target in (folder / name for name in names):
            if target.exists() and not target.is_file():
                raise InputError(f"Cannot write {target}: it is there already, and is not a file.")
            if is_among(target, inputs):
                raise InputError(f"{target} is an input and would be replaced. Use another --out.")
        nearest = next(path for path in _with_parents(folder) if os.path.lexists(path))
        if not nearest.is_dir():
            raise InputError(f"Cannot write to {folder}: {nearest} is not a folder.")
        with tempfile.TemporaryDirectory(prefix=_own_prefix(), dir=nearest):
            pass


@contextlib.contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield an empty draft folder, whose files all move into `folder` if no error is raised."""
    made = [path for path in _with_parents(folder) if not os.path.lexists(path)]
    draft = None
    with _explained(folder):
        try:
            with _uninterrupted():
                folder.mkdir(parents=True, exist_ok=True)
                draft = Path(tempfile.mkdtemp(prefix=_own_prefix(), dir=folder))
            yield draft
            with _uninterrupted():
                _move_in(draft, folder)
            _clear_abandoned(folder)
        finally:
            with _uninterrupted():
                if draft is not None:
                    shutil.rmtree(draft, ignore_errors=True)
                for path in made:
                    with contextlib.suppress(OSError):
                        path.rmdir()  # succeeds only if the folder is still empty


def _own_prefix() -> str:
    return f"{_DRAFT}{os.getpid()}-{socket.gethostname()}-"


def _clear_abandoned(folder: Path) -> None:
    """Remove the draft folders of runs that were killed.

    A draft's name includes the id of its process and the name of its machine. A draft from another
    machine is kept for a day, since its process cannot be checked.
    """
    for path in folder.glob(f"{_DRAFT}*"):
        name = re.fullmatch(r"(?:(\d+)-(.*)-)?\w+", path.name.removeprefix(_DRAFT))
        with contextlib.suppress(OSError):
            if name is None:
                continue
            if name[2] == socket.gethostname():
                is_over = not psutil.pid_exists(int(name[1]))
            else:
                is_over = name[1] is None or time.time() - path.stat().st_mtime > 86400
            if is_over:
                shutil.rmtree(path)


def _move_in(draft: Path, folder: Path) -> None:
    """Move all the files or, if one of them cannot be moved, none."""
    files = sorted(draft.iterdir())
    earlier = Path(tempfile.mkdtemp(dir=draft))
    done: list[tuple[Path, Path]] = []
    try:
        for file in files:
            target = folder / file.name
            moves = [(target, earlier / file.name)] if target.is_file() else []
            for source, destination in [*moves, (file, target)]:
                os.replace(source, destination)
                done.append((source, destination))
    except OSError:
        for source, destination in reversed(done):
            os.replace(destination, source)
        raise


def _with_parents(folder: Path) -> list[Path]:
    return [folder.absolute(), *folder.absolute().parents]


@contextlib.contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = _as_final(str(error.strerror or error))
        raise InputError(f"Cannot write to {folder}: {cause}.") from error
    except InputError as error:
        raise InputError(_as_final(str(error))) from error


def _as_final(message: str) -> str:
    """The message with the path of each draft file replaced by its final path."""
    return re.sub(re.escape(_own_prefix()) + r"\w+[/\\]?", "", message)


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Defer Ctrl-C and SIGTERM until the block has ended."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    held: list[int] = []
    handlers = {k: signal.signal(k, lambda number, _: held.append(number)) for k in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in held[:1]:
            signal.raise_signal(number)
