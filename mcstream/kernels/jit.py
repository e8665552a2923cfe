"""Every Numba setting, with its reason."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba.extending
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

# Serial and without the GIL, because Dask supplies the threads. No fast-math, because the compiler could then round
# a pixel differently by where it lies in a loop, and chunks would show. Division gives NaN and never raises.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

# Numba's own annotations lack some options, and count an intrinsic's typing context among its arguments.
_njit: Any = numba.njit
intrinsic: Any = numba.extending.intrinsic

# Numba's cache notices edits to a kernel's own file only, so the cache's name covers all that a kernel may call.
_SOURCES = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


class _Cache(FunctionCache):
    """A full disk or a damaged cache costs a compilation, never the job."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba's own first imports all that its compiler knows, SciPy too. Compiled code needs only the runtime."""
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):
            super().save_overload(*arguments)


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls. It is cached on disk where some folder is writable."""
    compiled = _njit(**_OPTIONS)(function)
    name = function.__qualname__
    function.__qualname__ = f"{name}_{_SOURCES.hexdigest()[:12]}"
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
    function.__qualname__ = name
    return compiled


def stage(function: Callable[..., Any]) -> Any:
    """A loop that only kernels call."""
    return _njit(**_OPTIONS, no_cpython_wrapper=True)(function)


def formula(function: Callable[..., Any]) -> Any:
    """A few lines that are inlined into their caller, so that vectors stay in registers."""
    return _njit(**_OPTIONS, no_cpython_wrapper=True, forceinline=True)(function)
