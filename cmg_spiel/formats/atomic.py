"""Writes files without losing what was there: atomically, and never over another kind of file."""

import contextlib
import hashlib
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from cmg_spiel.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

_OUTPUTS = {
    "solution": ("a saved solution", rb'"format":\s*"cmg_spiel solution"'),
    "csv": ("a policy exported as CSV", rb"\Astate,player,action,probability\r?\n"),
    "table": ("an exported table", rb"\Astate,player,action,probability,occupancy,action_value,"),
    "json": ("a policy exported as JSON", rb'\A\{"\d+:(?:[^"\\]|\\.)*+": \[\[\d+, '),
    "openspiel": ("a policy exported as OpenSpiel's text", rb"\ATabularPolicy:"),
    "picture": ("known to be an earlier plot", rb"Matplotlib v"),
}
"""For each kind of output, a description and a pattern that only such a file contains."""


def as_path(path: PathLike) -> Path:
    """Returns a `Path` with `~` expanded. Raises InputError if `path` cannot name a file."""
    text = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"path must name a file, not {path!r}.")
    return Path(os.path.expanduser(text))


@contextlib.contextmanager
def os_errors_as_input_errors(verb: str, path: PathLike) -> Iterator[None]:
    """Turns an `OSError` in the block into the InputError "Cannot <verb> <path>: <reason>"."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot {verb} {path}: {error.strerror or error}.") from None


def check_replaceable(path: PathLike, kind: str) -> None:
    """Raises InputError if `path` is a non-empty file that is not an earlier output of `kind`."""
    description, pattern = _OUTPUTS[kind]
    with os_errors_as_input_errors("read", path):
        content = as_path(path).read_bytes() if as_path(path).is_file() else b""
    if content and not re.search(pattern, content):
        raise refuse_overwrite_error(path, description)


def refuse_overwrite_error(path: PathLike, description: str) -> InputError:
    """Returns the InputError that refuses to overwrite `path`, since that file is not
    `description`.
    """
    return InputError(
        f"Writing {path} would replace a file that is not {description}. Choose another name, or "
        "remove the file."
    )


def check_writable(path: PathLike) -> None:
    """Raises InputError if `path` cannot be written, and leaves no file behind."""
    with _temporary_file_beside(path):
        pass


@contextlib.contextmanager
def atomic_write_path(path: PathLike) -> Iterator[Path]:
    """Yields a temporary path with the suffix of `path`, and moves it into place on success."""
    with _temporary_file_beside(path) as temporary:
        yield temporary or as_path(path)
        if temporary:
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            target = os.path.realpath(as_path(path))
            if os.path.exists(target):
                shutil.copymode(target, temporary)
            os.replace(temporary, target)


def write_text(path: PathLike, text: str) -> None:
    """Writes `text` to `path` atomically, as UTF-8."""
    with atomic_write_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


@contextlib.contextmanager
def _temporary_file_beside(path: PathLike) -> Iterator[Path | None]:
    """Yields an empty temporary file in the folder of `path`, and removes it after the block.

    The file is named after the target and locked, so that a later save takes over what a killed
    writer has left. For a device or a pipe, which must be written in place, None is yielded.
    """
    with os_errors_as_input_errors("write", path), contextlib.ExitStack() as stack:
        target = as_path(path)
        folder = Path(os.path.realpath(target)).parent
        if target.is_dir() or os.fspath(path).endswith(os.sep):
            raise OSError("it is a directory. Name a file in it")
        if target.exists():
            if not os.access(target, os.W_OK):
                raise OSError("it is read-only")
            if not target.is_file():
                yield None
                return
        if not folder.is_dir():
            raise OSError(f"there is no directory {folder}")
        digest = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]
        temporary = folder / f".partial-{digest}{target.suffix}"
        try:
            import fcntl

            descriptor = os.open(temporary, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(descriptor), temporary.stat()):
                raise BlockingIOError
            os.truncate(descriptor, 0)
        except (ImportError, OSError):
            temporary = folder / f".partial-{secrets.token_hex(8)}{target.suffix}"
            temporary.touch(exist_ok=False)
        status = temporary.stat()
        try:
            yield temporary
        finally:
            # Once the file has been moved into place, its name may be another writer's.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(status, temporary.stat()):
                    temporary.unlink()
