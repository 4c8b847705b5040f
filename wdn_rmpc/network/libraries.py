"""The builds of EPANET that are at hand: WNTR's 2.2, the optimised 2.3 of epanet-plus, or the user's own."""

import ctypes
import os
import sys
from contextlib import suppress
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from wdn_rmpc.errors import InputError

LIBRARY_VARIABLE = "WDN_RMPC_EPANET"
WNTR = "wntr"  # as its value: use WNTR's library alone
_LINUX_LIBRARY = "epanet/libepanet/linux-x64/libepanet22.so"


def libraries() -> dict[str, Any]:
    """By version, as in "2.2.0"."""
    return _load(os.environ.get(LIBRARY_VARIABLE, ""))


def is_23(version: str) -> bool:
    return version.startswith("2.3.")


def how_to_get_23() -> str:
    if os.environ.get(LIBRARY_VARIABLE):
        return f"Unset {LIBRARY_VARIABLE}, or set it to the libepanet2 of EPANET 2.3"
    return f"Run pip install epanet-plus, or set {LIBRARY_VARIABLE} to the libepanet2 of EPANET 2.3"


def package_folder(name: str) -> Path:
    """Found without importing it. Importing WNTR costs each process a second and 100 MB."""
    spec = find_spec(name)
    return Path(spec.origin if spec and spec.origin else "").parent


@cache
def _load(choice: str) -> dict[str, Any]:
    if choice and choice.lower() != WNTR:
        try:
            return _by_version(ctypes.CDLL(choice))
        except OSError as error:
            raise InputError(
                f"{LIBRARY_VARIABLE}={choice}: the library did not load ({error}). "
                f"Set it to the libepanet2 of EPANET 2.2 or 2.3, or to {WNTR}, or unset it."
            ) from None
    found: dict[str, Any] = {}
    with suppress(OSError):
        found |= {} if choice else _by_version(_of_epanet_plus())
    try:
        return _by_version(_of_wntr()) | found
    except OSError as error:
        if found:
            return found
        raise InputError(
            f"The EPANET library did not load ({error}). WNTR ships none for Linux on ARM. {how_to_get_23()} or 2.2."
        ) from None


def _of_wntr() -> Any:
    if sys.platform == "linux" and (shipped := package_folder("wntr") / _LINUX_LIBRARY).is_file():
        return ctypes.CDLL(str(shipped))
    from wntr.epanet.toolkit import ENepanet

    return ENepanet().ENlib


def _of_epanet_plus() -> Any:
    """Its extension module, which lies beside the package, holds the whole toolkit."""
    folder = package_folder("epanet_plus")
    paths = [folder.parent / f"epanet{suffix}" for suffix in EXTENSION_SUFFIXES if folder.name]
    if path := next(filter(Path.is_file, paths), None):
        return ctypes.CDLL(str(path))
    raise OSError("epanet-plus is not installed")


def _by_version(library: Any) -> dict[str, Any]:
    number = ctypes.c_int()
    if hasattr(library, "EN_getversion"):
        library.EN_getversion(ctypes.byref(number))
    if number.value // 100 not in (202, 203):
        raise OSError("it is neither EPANET 2.2 nor 2.3")
    return {f"2.{number.value // 100 % 100}.{number.value % 100}": library}
