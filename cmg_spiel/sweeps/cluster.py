"""Connects to a Dask cluster, and checks what a user passes as an executor."""

import contextlib
import sys
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, TypeAlias

from cmg_spiel.base.progress import print_notice
from cmg_spiel.errors import InputError, import_extra

if TYPE_CHECKING:
    from distributed import Client

ExecutorLike: TypeAlias = "Executor | Client"

_CONNECT_SECONDS = 10


def as_executor(given: Any) -> Executor | None:
    """Returns the user's executor, or that of their Dask client. Raises InputError otherwise."""
    if given is None or isinstance(given, Executor):
        return given
    distributed = sys.modules.get("distributed")
    if distributed and isinstance(given, distributed.Client):
        executor: Executor = given.get_executor()
        return executor
    raise InputError(
        "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(), or a "
        f"Dask Client, not {given!r}."
    )


def is_disconnected(executor: Executor) -> bool:
    """Whether an executor's Dask client has closed, so that its pending work will never end."""
    return getattr(getattr(executor, "_client", None), "status", None) == "closed"


@contextlib.contextmanager
def connect(address: str | None) -> Iterator[Executor | None]:
    """Yields the executor of the Dask scheduler at `address`, or None if there is no address."""
    if address is None:
        yield None
        return
    if not address.strip():
        raise InputError("The scheduler's address is empty. It looks like tcp://HOST:8786.")
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r}: {error}. Start one with `dask scheduler`, "
            "and give the address that it prints."
        ) from error
    with client:
        if not client.nthreads():
            print_notice(f"Waiting for a worker. Start one with: dask worker {address}")
        yield as_executor(client)
