"""The pieces that this process decoded last, so that probes and neighbouring blocks do not decode them again."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

import numpy as np

BUDGET = 2**25  # bytes; the latest piece is kept even if it alone is larger

_pieces: OrderedDict[Hashable, np.ndarray] = OrderedDict()
_guard = threading.Lock()
_turns = [threading.Lock() for _ in range(61)]  # threads that want the same piece wait for one decoding


def decoded(key: Hashable, decode: Callable[[], np.ndarray], size: int) -> np.ndarray:
    """The piece called `key`, of about `size` bytes. It is shared, so it must not be written to."""
    with _turns[hash(key) % len(_turns)]:
        with _guard:
            if key in _pieces:
                _pieces.move_to_end(key)
                return _pieces[key]
            _make_room(size)
        piece = decode()
        with _guard:
            _make_room(piece.nbytes)
            _pieces[key] = piece
        return piece


def _make_room(size: int) -> None:
    held = sum(piece.nbytes for piece in _pieces.values())
    while _pieces and (held + size > BUDGET or len(_pieces) >= 64):
        held -= _pieces.popitem(last=False)[1].nbytes
