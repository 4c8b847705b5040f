"""A run that is stopped goes on from its checkpoint, and ends as an unbroken one does."""

import json

import pandas as pd
import pytest

import wdn_rmpc
from wdn_rmpc.control.hydraulic.controller import HydraulicController
from wdn_rmpc.control.mpc import PredictiveController
from wdn_rmpc.setup.progress import Observer
from wdn_rmpc.simulation import checkpoints
from wdn_rmpc.simulation.runner import run_study

STOP_H = 15
pytestmark = pytest.mark.usefixtures("few_searches")


class Watcher(Observer):
    def __init__(self, stop_h=None):
        self.stop_h, self.said = stop_h, ""

    def say(self, text):
        self.said += text

    def progress(self, label, done, total):
        if done == self.stop_h:
            raise KeyboardInterrupt


@pytest.fixture
def decided(monkeypatch):
    """The hours that controllers have really decided. A checkpoint is saved at each."""
    monkeypatch.setattr(checkpoints, "SAVE_EVERY_S", 0)
    hours = []
    for kind in (HydraulicController, PredictiveController):

        def decide(self, observation, real=kind.decide):
            hours.append(observation.hour)
            return real(self, observation)

        monkeypatch.setattr(kind, "decide", decide)
    return hours


@pytest.fixture
def stopped(base_inp, base_model_file, tmp_path, decided):
    """`stopped(controller)` gives the checkpoint of a stopped run, and a function that ends it and checks the end."""

    def stop(controller):
        study = wdn_rmpc.load_study(base_inp, model=base_model_file, days=1, controllers=[controller])
        unbroken = run_study(study, tmp_path / "unbroken", Observer(), jobs=1)
        with pytest.raises(KeyboardInterrupt):
            run_study(study, tmp_path / "out", Watcher(STOP_H), jobs=1)
        (path,) = tmp_path.rglob("*.checkpoint")

        def resume():
            decided.clear()
            resumed = run_study(study, tmp_path / "out", watcher := Watcher(), jobs=1)
            pd.testing.assert_frame_equal(resumed.timeseries, unbroken.timeseries, check_exact=True)
            assert len({(each.folder / f"replay/{controller}.inp").read_text() for each in (resumed, unbroken)}) == 1
            assert not path.exists()
            return watcher.said

        return path, resume

    return stop


@pytest.mark.parametrize("controller", ["robust", "ctmpc1"])
def test_a_stopped_run_goes_on_from_its_checkpoint(controller, stopped, decided):
    path, resume = stopped(controller)
    solve_ms = json.loads(path.read_text())["solve_ms"]
    assert f"after {STOP_H - 1} hours" in resume()
    assert decided == list(range(STOP_H - 1, 24))
    assert json.loads(path.with_suffix(".json").read_text())["solve_ms"][: STOP_H - 1] == solve_ms


@pytest.mark.parametrize("fault", ["torn", "other code"])
def test_a_checkpoint_that_cannot_be_trusted_is_set_aside(fault, stopped, decided, monkeypatch):
    path, resume = stopped("ctmpc1")
    if fault == "torn":
        path.write_text(path.read_text()[:-40])
    else:
        monkeypatch.setattr(checkpoints, "version", lambda name: "0")
    assert "starts again" in resume()
    assert decided == list(range(24))


def test_a_run_that_does_not_repeat_its_last_hour_starts_again(stopped, decided):
    path, resume = stopped("ctmpc1")
    saved = json.loads(path.read_text())
    saved["decisions"][3]["flow_lps"][0] += 5
    path.write_text(json.dumps(saved))
    resume()
    assert decided == [STOP_H - 1, *range(24)]
