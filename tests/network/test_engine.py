"""The EPANET library is the right one, and opening a file disturbs nothing else in the process."""

import os
import tempfile
from types import SimpleNamespace

import pytest

from wdn_rmpc import InputError
from wdn_rmpc.network import engine
from wdn_rmpc.network.reader import read_network


@pytest.mark.parametrize(("version", "message"), [(20305, "is EPANET 2.3"), (None, "is not EPANET 2.2"), (20200, "")])
def test_only_epanet_22_is_taken_as_a_users_own_build(monkeypatch, version, message):
    library = SimpleNamespace()
    if version:
        library.EN_getversion = lambda number: setattr(number._obj, "value", version)
    monkeypatch.setenv(engine.LIBRARY_VARIABLE, "own/libepanet2.so")
    monkeypatch.setattr(engine.ctypes, "CDLL", lambda path: library)
    if message:
        with pytest.raises(InputError, match=f"WDN_RMPC_EPANET=own/libepanet2.so: this library {message}"):
            engine._library.__wrapped__()
    else:
        assert engine._library.__wrapped__() is library


def test_opening_keeps_the_working_directory_and_leaves_nothing_in_it(base_inp, tmp_path, monkeypatch):
    (scratch := tmp_path / "réseau 水").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.chdir(tmp_path)
    with monkeypatch.context() as patch:
        patch.delattr(os, "chdir")
        assert read_network(base_inp).tanks
    assert list(tmp_path.rglob("*")) == [scratch]


def test_a_temporary_folder_that_epanet_cannot_reach_is_named(base_inp, tmp_path, monkeypatch):
    (scratch := tmp_path / ("x" * 240)).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    with pytest.raises(InputError, match="Set TMPDIR"):
        read_network(base_inp)
