"""How a long job tells whoever waits for it how it is going."""

from collections.abc import Iterable

from wdn_rmpc.config.schema import Study
from wdn_rmpc.control.hydraulic import beam
from wdn_rmpc.control.solvers.chain import compile_kernels, needs_compiling
from wdn_rmpc.jit import kernels_are_kept, would_compile
from wdn_rmpc.model.surrogate import Outline
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.setup.opened import Setup

_ONCE = "Compiling the solver. This happens once, and takes up to a minute."
_EVERY_TIME = (
    "Compiling the solver, which takes up to a minute. There is no folder to keep it in, so every command does "
    "this. Set NUMBA_CACHE_DIR to a folder that you can write to."
)


class Observer:
    """Hears how a study is going. This one says nothing."""

    def say(self, text: str) -> None: ...

    def warn(self, notes: Iterable[str]) -> None: ...

    def opened(self, setup: Setup) -> None: ...

    def modelled(self, study: Study, controlled: ControlledNetwork | None, model: Outline) -> None: ...

    def progress(self, label: str, done: int, total: int) -> None: ...

    def given_up(self, label: str) -> None: ...


def prepare_kernels(observer: Observer, on_surrogate: bool = True, on_hydraulics: bool = False) -> None:
    """For controllers of these sorts, before each worker would compile them for itself."""
    missing = [compile_kernels] if on_surrogate and needs_compiling() else []
    missing += [beam.compile_kernels] if on_hydraulics and would_compile(beam.compile_kernels) else []
    if missing:
        observer.say(_ONCE if kernels_are_kept() else _EVERY_TIME)
    for work in missing:
        work()
