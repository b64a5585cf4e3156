"""Writes files so that a failure leaves whatever was there before."""

import contextlib
import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from cmg_spiel.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    text = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"path must name a file, not {path!r}.")
    return Path(os.path.expanduser(text))


@contextlib.contextmanager
def reporting(verb: str, path: PathLike) -> Iterator[None]:
    """Turns a failure of the file system into an `InputError`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot {verb} {path}: {error.strerror or error}.") from None


def check_writable(path: PathLike) -> None:
    """Fails now if `atomic_path(path)` would fail later. It leaves nothing behind."""
    with reporting("write", path):
        if folder := _folder_of(path):
            with _reserved(folder, as_path(path)):
                pass


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yields a temporary path with the same suffix, and moves it into place on success."""
    with reporting("write", path):
        if (folder := _folder_of(path)) is None:
            yield as_path(path)
            return
        with _reserved(folder, as_path(path)) as temporary:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            target = os.path.realpath(as_path(path))
            if os.path.exists(target):
                shutil.copymode(target, temporary)
            os.replace(temporary, target)


def write_text(path: PathLike, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def _folder_of(path: PathLike) -> Path | None:
    """Where the target is, past any link; None for a device or a pipe, which must stay."""
    target = as_path(path)
    if target.is_dir() or os.fspath(path).endswith(os.sep):
        raise InputError(f"Cannot write {path}: it is a directory. Name a file in it.")
    if target.exists():
        if not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only.")
        if not target.is_file():
            return None
    folder = Path(os.path.realpath(target)).parent
    if not folder.is_dir():
        raise InputError(f"Cannot write {path}: there is no directory {folder}.")
    return folder


@contextlib.contextmanager
def _reserved(folder: Path, target: Path) -> Iterator[Path]:
    """An empty file that no other writer has, and that is gone afterwards.

    Its name follows from the target's, so that it takes over what a killed writer has left.
    """
    mark = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]
    temporary = folder / f".partial-{mark}{target.suffix}"
    with contextlib.ExitStack() as stack:
        try:
            import fcntl

            held = os.open(temporary, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            stack.callback(os.close, held)
            fcntl.flock(held, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(held), temporary.stat()):
                raise BlockingIOError
            os.truncate(held, 0)
        except (ImportError, OSError):
            temporary = folder / f".partial-{secrets.token_hex(8)}{target.suffix}"
            temporary.touch(exist_ok=False)
        own = temporary.stat()
        try:
            yield temporary
        finally:
            # Once this has been moved into place, the name may be another writer's.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(own, temporary.stat()):
                    temporary.unlink()
