"""Compiled code finds a place on disk, or the user is told that it has none."""

import ctypes
import os
import runpy
import signal
import tempfile

import numpy as np
import pytest

from wdn_rmpc import jit
from wdn_rmpc.network.batch import toolkit
from wdn_rmpc.setup import progress
from wdn_rmpc.simulation.tasks import Bench

pytestmark = pytest.mark.skipif(os.name == "nt", reason="uses POSIX homes and permissions")


@pytest.fixture
def double(tmp_path, monkeypatch):
    """A function whose own folder and whose user's home can hold no cache."""
    (tmp_path / "source.py").write_text("def double(x):\n    return 2 * x\n")
    (tmp_path / "__pycache__").touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "__pycache__"))
    monkeypatch.setattr(jit.numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(jit, "_unkept", [])
    return runpy.run_path(str(tmp_path / "source.py"), run_name="os")["double"]


def test_a_read_only_install_and_home_compile_once(double):
    assert jit.kernel(double)(2) == 4
    assert jit.kernels_are_kept()
    assert not jit.would_compile(lambda: jit.kernel(double)(2))


def test_a_folder_that_others_can_write_is_not_used_and_the_user_is_told(double, tmp_path, monkeypatch):
    (shared := tmp_path / f"wdn-rmpc-cache-{os.getuid()}").mkdir()
    shared.chmod(0o777)
    assert jit.kernel(double)(2) == 4
    assert not list(shared.iterdir())

    said, observer = [], progress.Observer()
    observer.say = said.append
    monkeypatch.setattr(progress, "needs_compiling", lambda: True)
    monkeypatch.setattr(progress, "compile_kernels", lambda: None)
    progress.prepare_kernels(observer)
    assert "NUMBA_CACHE_DIR" in said[0] and "once" not in said[0]


@jit.kernel
def _interrupted(raise_signal, number):
    toolkit(raise_signal, (np.int32(number),))
    return np.zeros(2), np.zeros(3)


def test_ctrl_c_in_compiled_code_stops_the_command_with_130(cli, base_inp, tmp_path, monkeypatch):
    address = ctypes.cast(ctypes.CDLL(None)["raise"], ctypes.c_void_p).value
    monkeypatch.setattr(Bench, "perform", lambda *_: _interrupted(address, int(signal.SIGINT)))
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        code, output = cli("run", base_inp, "--controllers", "rules", "--days", 1, "--jobs", 1)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert (code, "Stopped" in output, "failed" in output) == (130, True, False)
    assert not list(tmp_path.rglob("*.error.txt"))
