"""A running job's sign of life. It keeps `--overwrite` away, never `--resume`, and it expires."""

import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from mcstream.errors import OutputError
from mcstream.writers.zarr.ledger import Ledger

PREFIX = "lease-"
RENEW_SECONDS, EXPIRE_SECONDS = 10, 45


@contextmanager
def held(ledger: Ledger) -> Iterator[None]:
    key, ended = f"{ledger.own}/{PREFIX}{secrets.token_hex(6)}", threading.Event()

    def renew() -> None:
        with suppress(OutputError):  # the job's own writes will tell of the trouble
            lease = {"host": socket.gethostname(), "pid": os.getpid(), "time": time.time()}
            ledger.folder.write(key, [json.dumps(lease).encode()], ledger.own, ledger.check)

    def keep() -> None:
        while not ended.wait(RENEW_SECONDS):
            renew()

    renew()
    threading.Thread(target=keep, name="mcstream-lease", daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        with suppress(OutputError):
            if ledger.folder.read(key, 1) is not None:  # in a finished store, the metadata stays the last change
                ledger.folder.delete([key])


def holder(ledger: Ledger) -> str | None:
    """Who is writing the store now."""
    return next(filter(None, _leases(ledger).values()), None)


def delete_spent(ledger: Ledger) -> None:
    """Those that have expired, and this process's own, which a kill would otherwise leave in a finished store."""
    spent = None, _process(os.getpid(), socket.gethostname())
    ledger.folder.delete([key for key, who in _leases(ledger).items() if who in spent])


def _process(pid: int, host: str) -> str:
    return f"process {pid} on {host}"


def _leases(ledger: Ledger) -> dict[str, str | None]:
    keys = [f"{ledger.own}/{name}" for name in ledger.folder.names(ledger.own) if name.startswith(PREFIX)]
    return dict(zip(keys, map(_living, ledger.folder.read_all(keys)), strict=True))


def _living(data: bytes | None) -> str | None:
    with suppress(ValueError, TypeError, KeyError, psutil.NoSuchProcess):
        lease = json.loads(data or b"")
        dead = lease["host"] == socket.gethostname() and psutil.Process(lease["pid"]).status() == psutil.STATUS_ZOMBIE
        if not dead and time.time() - lease["time"] < EXPIRE_SECONDS:
            return _process(lease["pid"], lease["host"])
    return None
