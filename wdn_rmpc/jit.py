"""How small numeric kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the result on disk if there is a place for it."""
    try:
        return numba.njit(function, cache=True, error_model="numpy")
    except RuntimeError:  # no writable cache directory
        return numba.njit(function, error_model="numpy")
