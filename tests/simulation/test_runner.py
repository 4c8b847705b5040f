"""Runs are independent: of the workers, of each other's failures, and of interruptions."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pandas as pd
import pytest
from filelock import FileLock

import wdn_rmpc
from wdn_rmpc import InputError, RunError

SETTINGS = {"days": 1, "seeds": [1, 2, 3], "controllers": ["rules", "ctmpc1"]}


@pytest.fixture(scope="module")
def study(base_inp, base_model_file):
    return wdn_rmpc.load_study(base_inp, model=base_model_file, **SETTINGS)


@pytest.fixture(scope="module")
def serial(study, tmp_path_factory):
    return wdn_rmpc.run(study, tmp_path_factory.mktemp("serial"), jobs=1)


@pytest.fixture
def folder(serial, tmp_path, monkeypatch):
    """A copy of finished results, as `results` in the working directory."""
    monkeypatch.chdir(tmp_path)
    return Path(shutil.copytree(serial.folder, "results"))


def saved_runs(folder):
    """Each run's file, and when it was written."""
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("runs/*/*.json")}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_same(results, expected):
    hours = results.timeseries[results.timeseries.controller.isin(expected.controllers)]
    pd.testing.assert_frame_equal(hours, expected.timeseries, check_exact=True, check_dtype=False)


def steady(flow_lps):
    """A controller's factory, local so that it travels to workers as one in a script does."""

    class Steady:
        def __init__(self, model, limits): ...

        def decide(self, observation):
            return [flow_lps]

    return Steady


def test_worker_processes_give_the_same_results_though_one_dies(study, serial, tmp_path):
    lock = threading.Lock()
    own = {"dies": lambda *_: os._exit(1), "steady": steady(20), "unsendable": lambda *_: lock}
    with pytest.raises(RunError, match="worker stopped"):
        wdn_rmpc.run(study.model_copy(update={"seeds": [1]}), tmp_path, controllers=own, jobs=2)
    results = wdn_rmpc.Results.load(tmp_path)
    assert results.controllers == ["rules", "ctmpc1", "steady"]
    assert "pickle" in results.details["failures"]["default/unsendable.seed1.day1"]
    first = serial.timeseries.query("seed == 1").reset_index(drop=True)
    pd.testing.assert_frame_equal(results.timeseries[:48], first, check_exact=True)


def test_a_dask_cluster_gives_the_same_results(study, serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, local_directory=str(tmp_path), **options
    ) as cluster:
        address = cluster.scheduler_address
        results = wdn_rmpc.run(study, tmp_path / "out", controllers={"steady": steady(20)}, scheduler=address)
        assert cluster.scheduler.n_tasks == 9
    assert_same(results, serial)


def test_a_lost_dask_scheduler_is_named_without_a_traceback(study, tmp_path, caplog):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, **options) as cluster:

        def stop_once_busy():
            while not cluster.scheduler.tasks and cluster.status.name == "running":
                time.sleep(0.01)
            cluster.close()

        stopper = threading.Thread(target=stop_once_busy)
        stopper.start()
        with pytest.raises(RunError, match=r"scheduler at tcp://127\.0\.0\.1:\d+ was lost") as raised:
            wdn_rmpc.run(study, tmp_path, scheduler=cluster.scheduler_address)
        stopper.join()
    assert "memory" not in str(raised.value)
    assert not [record for record in caplog.records if record.name == "distributed.client"]


def stopped(command, folder, stop):
    """Run a command in two workers until it has saved two more runs. Gives its exit code and output."""
    enough = len(saved_runs(folder)) + 2
    with subprocess.Popen(
        [sys.executable, "-m", "wdn_rmpc", *map(str, command), "--jobs", "2"],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as process:
        while process.poll() is None and len(saved_runs(folder)) < enough:
            time.sleep(0.005)
        stop(process.pid)
        output = process.communicate(timeout=120)[0]  # ends only once the workers have, too
    return process.returncode, output


@pytest.mark.skipif(os.name == "nt", reason="sends POSIX signals")
@pytest.mark.usefixtures("unrendered")
def test_the_same_command_carries_on_after_ctrl_c_and_a_kill(cli, base_inp, base_model_file, serial, tmp_path):
    out = tmp_path / "out"
    command = ["run", base_inp, "--model", base_model_file, "--days", 1, "--seeds", "1-15", "--overwrite"]
    command += ["--controllers", "rules,ctmpc1", "--out", out]
    code, output = stopped(command, out, lambda pid: os.killpg(pid, signal.SIGINT))
    assert (code, "carries on" in output, "Traceback" in output) == (130, True, False)
    first = saved_runs(out)
    assert stopped(command, out, lambda pid: os.kill(pid, signal.SIGKILL))[0] == -signal.SIGKILL
    done = saved_runs(out)
    assert first.items() < done.items()
    assert len(done) < 30

    resumed = cli(*command, "--jobs", 1)
    assert (resumed.code, f"{len(done)} of 30 runs are already done" in resumed.output) == (0, True)
    assert done.items() <= saved_runs(out).items()
    hours = wdn_rmpc.Results.load(out).timeseries.query("seed <= 3").reset_index(drop=True)
    pd.testing.assert_frame_equal(hours, serial.timeseries, check_exact=True)


def test_a_failed_run_loses_no_other_and_is_tried_again(study, serial, folder):
    done = saved_runs(folder)
    with pytest.raises(RunError, match=r"asked for .*Return 1 flows"):
        wdn_rmpc.run(study, folder, controllers={"mine": steady(-5)}, jobs=1)
    assert wdn_rmpc.Results.load(folder).controllers == ["rules", "ctmpc1"]
    assert "Traceback" in (folder / "runs/default/mine.seed1.day1.error.txt").read_text()

    for flow in (20, 25):  # the user's code may change between calls
        results = wdn_rmpc.run(study, folder, controllers={"mine": steady(flow)}, jobs=1)
        assert set(results.timeseries.query("controller == 'mine'")["request_lps:PU1"]) == {flow}
    assert done.items() <= saved_runs(folder).items()
    assert not list(folder.rglob("*.error.txt"))
    assert_same(results, serial)


def test_a_damaged_run_is_done_again(study, serial, folder):
    (folder / "runs/default/ctmpc1.seed2.day1.json").write_text('{"columns": {"ho')
    assert_same(wdn_rmpc.run(study, folder, jobs=1), serial)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"days": 2}, "days"),
        ({"seeds": [1, 2]}, "seeds"),
        ({"demand": {"error": 0.2}}, "demand.error"),
        ({"tanks": {"T1": {"min_level_m": 1}}}, "tanks.T1"),
        ({"controllers": ["rules"]}, "ctmpc1"),
    ],
)
def test_results_of_other_settings_are_kept(change, named, base_inp, base_model_file, folder):
    other, before = wdn_rmpc.load_study(base_inp, model=base_model_file, **SETTINGS | change), contents(folder)
    with pytest.raises(InputError, match=rf"holds results .*\({named}\).*--overwrite"):
        wdn_rmpc.run(other, folder, jobs=1)
    assert contents(folder) == before


def test_an_input_counts_by_its_contents(study, base_inp, folder):
    copy, done = Path(shutil.copy(base_inp, "copy.inp")), saved_runs(folder)
    moved = study.model_copy(update={"network": str(copy.absolute())})
    assert wdn_rmpc.run(moved, jobs=1).folder == folder
    assert saved_runs(folder) == done
    copy.write_text(base_inp.read_text().replace("Price 0.15", "Price 0.3"))
    assert wdn_rmpc.run(moved, jobs=1).folder == Path("results-2")


def test_overwrite_replaces_our_files_alone(study, folder):
    theirs = [folder / "notes.txt", folder / ".notes.partial"]
    for path in theirs:
        path.write_text("mine")
    other = study.model_copy(update={"controllers": ["nompc"], "seeds": [7]})
    assert wdn_rmpc.run(other, folder, jobs=1, overwrite=True).controllers == ["nompc"]
    assert [path.name for path in folder.glob("replay/*")] == ["nompc.inp"]
    assert list(saved_runs(folder)) == ["nompc.seed7.day1.json"]
    assert all(path.exists() for path in theirs)


@pytest.mark.parametrize("source", ["study.toml", "replay/rules.inp"])
def test_overwrite_never_removes_an_input(source, folder):
    before = contents(folder)
    with pytest.raises(InputError, match="which the study reads"):
        wdn_rmpc.run(folder / source, folder, overwrite=True)
    assert contents(folder) == before


def test_a_folder_of_the_users_own_files_is_refused(study, tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(InputError, match=r"already holds summary\.csv"):
        wdn_rmpc.run(study, tmp_path)


def test_two_commands_do_not_share_a_folder(study, folder):
    with FileLock(folder / ".lock"), pytest.raises(InputError, match="another run is writing here"):
        wdn_rmpc.run(study, folder)
