"""On generated networks, `robust` does no worse than the file's own rules."""

import pytest
from conftest import run_epanet
from generated_networks import broken_promises, scores
from generator import generate

import wdn_rmpc
from wdn_rmpc.control.hydraulic.prediction import SMALL_NODES


def test_generated_networks_repeat_and_differ_and_plain_epanet_runs_them(tmp_path):
    towns = [generate(seed) for seed in range(40)]
    assert generate(7) == towns[7] and len({town.text for town in towns}) == len(towns)
    for town in towns:
        (tmp_path / "town.inp").write_text(town.text)
        assert run_epanet(tmp_path / "town.inp", 2).levels_m


@pytest.mark.parametrize("seed", range(3))
def test_robust_is_never_worse_than_the_rules(seed):
    assert broken_promises(*scores(seed, days=1)) == []


@pytest.mark.usefixtures("few_searches")
def test_works_that_cannot_keep_up_do_not_rest_in_the_dear_hours(tmp_path):
    """Their tank holds out for days, and their last litres take several times the high lift's mean energy."""
    town = generate(438)
    assert {"short capacity", "works"} <= set(town.features)
    (tmp_path / "town.inp").write_text(town.text)
    study = wdn_rmpc.load_study(tmp_path / "town.inp", days=1, controllers=["rules", "robust"])
    hours = wdn_rmpc.run(study, tmp_path / "out", jobs=1).timeseries
    pumped = hours.groupby("controller")["flow_lps:PU3+PU4+PU5"].mean()
    assert pumped["rules"] < hours.demand_lps.mean() and pumped["robust"] > 0.98 * pumped["rules"]


@pytest.mark.usefixtures("few_searches")
def test_the_promise_holds_on_a_network_that_is_predicted_on_its_skeleton():
    own, rules = scores(3002, days=1, streets=2 * SMALL_NODES)
    assert broken_promises(own, rules) == [] and own.saving > 0.1 and own.pressure_violation_hours == 0
