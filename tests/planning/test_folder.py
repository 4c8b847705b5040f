"""A plan's folder under runs that overlap, are killed, or fill the disk."""

import errno
import itertools
import json
import os
import shutil
import threading
from datetime import datetime, timedelta

import pytest

from wdn_rmpc import InputError, Schedule, load_study, plan
from wdn_rmpc.planning import folder as folders
from wdn_rmpc.planning.plan import FILES
from wdn_rmpc.planning.state import found_at


def contents(folder):
    return {name: (folder / name).read_bytes() for name in FILES if (folder / name).exists()}


def writer(text):
    return lambda empty: [(empty / name).write_text(text) for name in FILES]


@pytest.fixture
def planned(base_inp, tmp_path, monkeypatch):
    """`meanwhile` is called while the plan is being made."""
    monkeypatch.setattr("wdn_rmpc.report.plan_chart.save_chart", lambda _, empty: (empty / "plan.png").touch())

    def planned(time, meanwhile=None, **more):
        pending = [meanwhile] if meanwhile else []

        class Idle:
            def __init__(self, context):
                while pending:
                    pending.pop()()

            def decide(self, observation):
                return Schedule()

        return plan(load_study(base_inp, horizon_hours=2), {"T1": 4}, time, controller=Idle, out=tmp_path, **more)

    return planned


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("old", ["old", None])
def test_a_kill_at_any_step_leaves_one_set(tmp_path, monkeypatch, has_links, old):
    """A copy of the folder before each call to the system is what a kill there would leave."""
    folder, left = tmp_path / "plan", []
    folder.mkdir()
    (folder / "mine.txt").write_text("mine")
    if old:
        writer(old)(folder)
    before, copying = contents(folder), threading.Lock()

    def watched(call):
        def step(*arguments, **keywords):
            if copying.acquire(blocking=False):
                left.append(shutil.copytree(folder, tmp_path / str(len(left)), symlinks=True))
                copying.release()
                if call.__name__ == "symlink" and not has_links:
                    raise OSError(errno.EPERM, "no links here")
            return call(*arguments, **keywords)

        return step

    with monkeypatch.context() as patch:
        for name in ("replace", "link", "symlink", "unlink", "rmdir"):
            patch.setattr(os, name, watched(getattr(os, name)))
        folders.replace_files(folder, writer("new"))
    after = dict.fromkeys(FILES, b"new")
    assert contents(folder) == after and len(left) > len(FILES)
    for each in [*left, folder]:
        assert contents(each) in (before, after) if has_links else len(set(contents(each).values())) <= 1
        with folders.locked(each):
            assert contents(each) in (before, after)
        assert {path.name for path in each.iterdir()} - {folders.LOCK} == {*contents(each), "mine.txt"}
        assert not any(path.is_symlink() for path in each.iterdir())


@pytest.mark.parametrize("written", range(3))
def test_a_full_disk_leaves_the_old_plan(planned, tmp_path, monkeypatch, written):
    def fsync(_):
        if next(count) >= written:
            raise OSError(errno.ENOSPC, "No space left on device")

    planned("2025-03-10 06:00")
    before, count = contents(tmp_path), itertools.count()
    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(InputError, match="No space left") as error:
        planned("2025-03-10 07:00")
    assert contents(tmp_path) == before and folders.WORK not in f"{error.value} {list(tmp_path.iterdir())}"


def test_a_slow_run_does_not_replace_a_plan_that_was_asked_for_later(planned, tmp_path):
    with pytest.raises(InputError, match="asked for after this one"):
        planned("2025-03-10 06:05", lambda: planned("2025-03-10 06:10", unavailable="PU1"), overwrite=True)
    assert json.loads((tmp_path / "plan.json").read_text())["start"] == "2025-03-10T06:10"


def test_a_plan_for_a_later_hour_is_kept_unless_it_was_a_look_ahead(planned, tmp_path):
    planned("2025-03-10 07:00")
    with pytest.raises(InputError, match="1 h after this one"):
        planned("2025-03-10 06:00")
    planned("2025-03-10 06:00", overwrite=True)
    planned(datetime.now() + timedelta(hours=1))
    now = planned(None)
    assert found_at(tmp_path)[0] == now.handover


def test_neither_a_reader_nor_a_writer_passes_the_lock(planned, tmp_path, monkeypatch):
    planned("2025-03-10 06:00")
    monkeypatch.setattr(folders, "WAIT_S", 0)
    with folders.locked(tmp_path):
        for blocked in (lambda: found_at(tmp_path), lambda: planned("2025-03-10 07:00")):
            with pytest.raises(InputError, match="another plan has held it"):
                blocked()
