"""The chunks that this process decoded last, so that probes and neighbouring blocks do not decode them again."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

import numpy as np

BUDGET = 2**25  # bytes; the latest chunk is kept even if it alone is larger

_chunks: OrderedDict[Hashable, np.ndarray] = OrderedDict()
_guard = threading.Lock()
_turns = [threading.Lock() for _ in range(61)]  # threads that want the same chunk wait for one decoding


def decoded(key: Hashable, decode: Callable[[], np.ndarray], size: int) -> np.ndarray:
    """Return the chunk called `key`, of about `size` bytes. It is shared, so it must not be written to."""
    with _turns[hash(key) % len(_turns)]:
        with _guard:
            if key in _chunks:
                _chunks.move_to_end(key)
                return _chunks[key]
            _make_room(size)
        chunk = decode()
        with _guard:
            _make_room(chunk.nbytes)
            _chunks[key] = chunk
        return chunk


def _make_room(size: int) -> None:
    held = sum(chunk.nbytes for chunk in _chunks.values())
    while _chunks and (held + size > BUDGET or len(_chunks) >= 64):
        held -= _chunks.popitem(last=False)[1].nbytes
