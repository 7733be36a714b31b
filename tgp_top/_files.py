"""Writing a file all at once or not at all."""

import glob
import os
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def locked(
    path: str | os.PathLike[str], on_wait: Callable[[], None] | None = None
) -> Iterator[None]:
    """Waits until no other thread or process writes ``path``, and keeps them waiting. It nests."""
    import filelock

    target = Path(path).resolve()
    name = target.with_name(f".{target.name}.lock")
    lock = filelock.FileLock(name, is_singleton=True)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        if on_wait is not None:
            on_wait()
        lock.acquire()
    try:
        yield
    finally:
        if lock.lock_counter == 1:
            with suppress(OSError):  # Whoever has opened it meanwhile notices, and opens it anew.
                name.unlink()
        lock.release()


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yields a file that replaces ``path`` only when it is complete and on disk."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not an ordinary file")
    try:
        with locked(target), _replacing(target) as file:
            yield file
    except OSError as error:  # A failed write names no file, and a failed open the hidden one.
        raise (
            OSError(error.errno, error.strerror, os.fspath(path)) if error.errno else error
        ) from None


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    """Under the lock, so any partial file that is there was left by a writer that was killed."""
    for stale in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.part"):
        stale.unlink(missing_ok=True)
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def check_writable(out: str, inputs: list[str]) -> None:
    """Refuses a file that could not be written, before the work that it is to hold."""
    target = Path(os.path.realpath(out))
    if target.exists():
        if not target.is_file():
            raise ValueError(f"cannot write {out}: it is not an ordinary file")
        if any(os.path.exists(path) and target.samefile(path) for path in inputs):
            raise ValueError(f"cannot write {out}: it is one of the input files")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise ValueError(f"cannot write {out}: {target.parent}: {error.strerror}") from None
