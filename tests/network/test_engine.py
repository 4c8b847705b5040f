"""The EPANET library is the right one, and opening a file disturbs nothing else in the process."""

import locale
import os
import shutil
import subprocess
import tempfile
from types import SimpleNamespace

import pytest

from wdn_rmpc import InputError
from wdn_rmpc.network import libraries
from wdn_rmpc.network.reader import read_network


@pytest.mark.parametrize(("number", "version"), [(20200, "2.2.0"), (20305, "2.3.5"), (20012, ""), (None, "")])
def test_a_users_own_build_is_used_alone_if_it_is_22_or_23(monkeypatch, number, version):
    library = SimpleNamespace()
    if number:
        library.EN_getversion = lambda found: setattr(found._obj, "value", number)
    monkeypatch.setenv(libraries.LIBRARY_VARIABLE, f"own{number}/libepanet2.so")
    monkeypatch.setattr(libraries.ctypes, "CDLL", lambda path: library)
    if version:
        assert libraries.libraries() == {version: library}
    else:
        with pytest.raises(InputError, match=r"WDN_RMPC_EPANET=own.*neither EPANET 2\.2 nor 2\.3"):
            libraries.libraries()


@pytest.fixture
def decimal_comma(tmp_path, monkeypatch):
    """The name of a locale that has one."""
    if shutil.which("localedef"):
        (tmp_path / "source").write_text(
            'LC_NUMERIC\ndecimal_point ","\nthousands_sep ""\ngrouping -1\nEND LC_NUMERIC\n'
        )
        subprocess.run(["localedef", "-c", "-i", tmp_path / "source", tmp_path / "de_DE"], capture_output=True)
        monkeypatch.setenv("LOCPATH", str(tmp_path))
    usual = locale.setlocale(locale.LC_NUMERIC)
    try:
        locale.setlocale(locale.LC_NUMERIC, "de_DE")
    except locale.Error:
        pytest.skip("no locale with a decimal comma")
    yield "de_DE"
    locale.setlocale(locale.LC_NUMERIC, usual)


@pytest.mark.parametrize("host_uses_it", [True, False])
def test_a_decimal_comma_changes_no_number_and_the_hosts_locale_is_kept(
    base_inp, decimal_comma, host_uses_it, monkeypatch
):
    monkeypatch.setenv("LC_ALL", decimal_comma)  # EPANET 2.3 switches to the user's locale by itself
    before = locale.setlocale(locale.LC_NUMERIC, decimal_comma if host_uses_it else "C")
    for _ in range(2):
        network = read_network(base_inp)
        assert (network.tanks[0].bottom_m, network.pumps[0].price_per_kwh) == (0.5, 0.15)
        assert locale.setlocale(locale.LC_NUMERIC) == before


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
