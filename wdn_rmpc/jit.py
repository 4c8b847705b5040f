"""How the kernels are compiled, and whether that has happened yet."""

import gc
import os
import stat
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.registry import CPUDispatcher
from numba.extending import register_jitable

# Sums may be reordered and fused, which lets loops vectorise; NaN and inf keep their meaning.
OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_unkept: list[Callable[..., Any]] = []


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and keep the result on disk if there is a place for it."""
    with suppress(RuntimeError):  # neither the package nor the home can be written
        return _compiled(function, cache=True, **options)
    with suppress(RuntimeError, OSError), _cache_in(_private_folder()):
        return _compiled(function, cache=True, **options)
    _unkept.append(function)
    return _compiled(function, **options)


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher = numba.jit(function, **OPTIONS, **options)
    if isinstance(dispatcher, CPUDispatcher):  # it is the plain function under NUMBA_DISABLE_JIT
        dispatcher.__class__ = _Interruptible
    return dispatcher


class _Interruptible(CPUDispatcher):
    """Ctrl-C in compiled code is noticed while the results are handed over, and Python makes a SystemError of that."""

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        try:
            return super().__call__(*arguments, **named)
        except SystemError as error:
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if isinstance(cause, KeyboardInterrupt | SystemExit):
                raise cause from None
            raise

    def _compile_for_args(self, *arguments: Any, **named: Any) -> Any:
        """Compiling makes so many objects that collecting garbage on the way would take a tenth of its time."""
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super()._compile_for_args(*arguments, **named)  # type: ignore[misc]
        finally:
            if was_collecting:
                gc.enable()


def inner_kernel(function: Callable[..., Any]) -> Any:
    """One that other kernels call in their inner loops, and take in whole. It may not allocate."""
    return kernel(function, _nrt=False, forceinline=True)


def subroutine(function: Callable[..., Any]) -> Any:
    """Part of a kernel in its own file, or of a `main_kernel`.

    It may not allocate, which spares it counting references to its many arrays.
    """
    return register_jitable(**OPTIONS, _nrt=False)(function)


@subroutine
def copy_into(target: Any, source: Any) -> None:
    """Of one shape. To assign a slice would take Numba seconds to compile, for the text of its error."""
    for i in range(source.size):
        target.flat[i] = source.flat[i]


def main_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that calls subroutines from the other files of its folder.

    Numba notices a change to the kernel's own file alone, so the name that it is kept under includes the others.
    """
    sources = sorted(Path(function.__code__.co_filename).parent.glob("*.py"))
    function.__qualname__ += f"_{zlib.crc32(b''.join(path.read_bytes() for path in sources)):08x}"
    return kernel(function, _nrt=False)


def kernels_are_kept() -> bool:
    """Whether the kernels imported so far have a place on disk."""
    return not _unkept


def _private_folder() -> Path:
    """One of this user's among the temporary files. What it holds is run, so nobody else may write there."""
    if sys.platform == "win32":  # where each user has their own
        return Path(tempfile.gettempdir(), "wdn-rmpc-cache")
    folder = Path(tempfile.gettempdir(), f"wdn-rmpc-cache-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise PermissionError(folder)
    return folder


@contextmanager
def _cache_in(folder: Path) -> Iterator[None]:
    config: Any = numba.config
    usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        yield
    finally:
        config.CACHE_DIR = usual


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
