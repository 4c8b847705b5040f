"""The Gymnasium environment is the loop that `run` closes."""

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import wdn_rmpc

BAD_GAUGES = {"scenarios": [{"name": "bad", "demand": "zonal", "sensor_faults": 0.5}], "pressure": {"gauges": ["J3"]}}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["network", "paper-table1"])
def test_it_passes_gymnasiums_checks(base_inp, name):
    study = wdn_rmpc.load_study(base_inp, days=1, **BAD_GAUGES) if name == "network" else name
    env = wdn_rmpc.make_env(study)
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    assert all(env.step(env.action_space.sample())[0] in env.observation_space for _ in range(24))


def test_an_episode_scores_as_the_same_schedule_does_in_a_run(base_inp, tmp_path):
    speeds = np.random.default_rng(0).uniform(-0.5, 1, 48).clip(0)
    study = wdn_rmpc.load_study(base_inp, days=2, seed=7, controllers=["rules"], prices={"demand_charge_per_kw": 2.0})

    class Same:
        def decide(self, observation):
            return wdn_rmpc.Schedule({"PU1": speeds[observation.hour]})

    results = wdn_rmpc.run(study, tmp_path, controllers={"same": lambda context: Same()}, jobs=1)
    score, hours = results.summary.iloc[1], results.timeseries.query("controller == 'same'")
    env = wdn_rmpc.make_env(study)
    for seed, is_same in ((None, True), (None, False), (7, True)):
        env.reset(seed=seed)
        _, rewards, failed, ended, infos = zip(*(env.step([speed]) for speed in speeds), strict=True)
        assert (sum(rewards) == pytest.approx(-2 * score.cost_per_day, rel=1e-8)) == is_same
    assert [info["violation"] for info in infos] == hours.violation.tolist() and hours.violation.any()
    assert infos[-1]["summary"]["adjusted_cost_per_day"] == pytest.approx(score.adjusted_cost_per_day, rel=1e-8)
    assert not any(failed) and ended.index(True) == 47


def test_a_missing_extra_is_named_in_a_way_that_needs_no_source_folder(monkeypatch):
    monkeypatch.setattr("wdn_rmpc.api.find_spec", lambda name: None)
    with pytest.raises(wdn_rmpc.InputError, match=r'pip install "wdn-rmpc\[gym\]"$'):
        wdn_rmpc.make_env("net1")
