"""How the kernels are compiled, and whether that has happened yet."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

# Sums may be reordered and fused, which lets loops vectorise; NaN and inf keep their meaning.
OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the result on disk if there is a place for it."""
    try:
        return numba.jit(function, cache=True, **OPTIONS)
    except RuntimeError:  # no writable cache directory
        return numba.jit(function, **OPTIONS)


def would_compile(work: Callable[[], object]) -> bool:
    """Whether `work` needs a kernel that is neither loaded nor cached. It is stopped there if so."""
    try:
        with event.install_listener("numba:compile", _Tripwire()):
            work()
    except _AboutToCompile:
        return True
    return False


class _AboutToCompile(Exception):
    pass


class _Tripwire(event.Listener):
    def on_start(self, event: event.Event) -> None:
        raise _AboutToCompile

    def on_end(self, event: event.Event) -> None:
        pass
