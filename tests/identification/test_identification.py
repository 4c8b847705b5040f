"""The identified model against what mass balance and physics say it must be."""

import numpy as np
import pytest
from conftest import QUICK, edited
from scipy.linalg import expm

import wdn_rmpc
from wdn_rmpc.identification.dynamics import rk4

AREA_M2 = np.pi * 7**2
BOOSTED_ZONE = """
[JUNCTIONS]
 J5 30 0
 J6 50 2 DAY
[TANKS]
 T2 85 2 0 4 8 0
[PIPES]
 P5 J5 J6 900 150 120
 P6 J6 T2 100 150 120
[PUMPS]
 PU2 J3 J5 HEAD HC2
[CURVES]
 HC2 6 35
"""


@pytest.fixture
def identified(tmp_path):
    def identified(*changes, add=""):
        (tmp_path / "town.inp").write_text(edited(*changes, add=add))
        return wdn_rmpc.identify(wdn_rmpc.load_study(tmp_path / "town.inp", **QUICK))

    return identified


def test_one_tank_is_a_mass_balance(base_model):
    dynamics = base_model.dynamics
    assert dynamics.state == pytest.approx(1, abs=0.002)
    assert (dynamics.flow.item(), dynamics.demand.item()) == pytest.approx((3.6 / AREA_M2, -3.6 / AREA_M2), rel=0.01)
    assert base_model.error_m < 0.03
    assert base_model.fit.inside_share > 0.97


def test_the_power_is_that_of_the_lift(base_inp):
    """20 L/s rise 45 m to the tank's floor and 4 m in it, with little friction, at 75%."""
    model = wdn_rmpc.identify(wdn_rmpc.load_study(base_inp, pumps={"ideal": True}, **QUICK))
    power = model.power_kw(np.array([[4.0]]), np.array([[20.0]]), np.zeros(1, int), np.array([20.0]))
    assert power.item() == pytest.approx(9.81e-3 * 20 * 49.7 / 0.75, rel=0.03)


def test_a_booster_moves_water_between_zones_that_feel_nothing_else_of_each_other(identified):
    model = identified(add=BOOSTED_ZONE)
    litres = model.dynamics.flow * model.storage.area_m2[:, None] / 3.6
    assert litres == pytest.approx(np.array([[1, -1], [0, 1]]), abs=0.03)
    assert (litres[1, 0], model.dynamics.state[0, 1], model.dynamics.state[1, 0]) == (0, 0, 0)


def test_tanks_that_move_together_share_a_state(identified):
    twin = "[TANKS]\n T2 55 3 0.5 6 10 0\n[PIPES]\n P5 T1 T2 50 200 120"
    model = identified(("Hydraulic Timestep 1:00", "Hydraulic Timestep 0:05"), add=twin)
    assert model.storage.state_names == ["T1+T2"]
    assert model.dynamics.flow.item() == pytest.approx(3.6 / (AREA_M2 + np.pi * 5**2), rel=0.01)


def test_a_tank_that_fills_once_sets_no_bound_for_the_other_hours(identified):
    model = identified(add="[TANKS]\n T2 40 0.2 0 3 8 0\n[PIPES]\n P5 J4 T2 300 80 120 0 CV")
    assert model.storage.state_names == ["T1"]
    assert model.box_m(0.0, np.array([4.0, 3.0])) < 0.05
    assert model.box_m(0.0, np.array([4.0, 1.0])) > 0.15


def test_a_tank_that_lies_empty_above_the_rest_is_not_chased(identified):
    model = identified(add="[TANKS]\n T2 70 1 0 3 8 0\n[PIPES]\n P5 J4 T2 300 100 120")
    assert model.storage.state_names == ["T1"]
    assert model.dynamics.flow.item() == pytest.approx(3.6 / AREA_M2, rel=0.02)


def test_a_tank_that_is_full_in_every_hour_spoils_no_other_zone(identified):
    """The booster's tank is so small that any start fills it."""
    model = identified(add=BOOSTED_ZONE.replace("0 4 8 0", "0 4 1 0"))
    assert model.fit.fitted_hours > 5 * model.fit.left_out_hours
    assert model.dynamics.flow[0, 0] == pytest.approx(3.6 / AREA_M2, rel=0.01)
    assert model.fit.r2[0] > 0.98


@pytest.mark.parametrize("seed", range(3))
def test_rk4_is_near_the_exact_discretisation(seed):
    continuous = np.random.default_rng(seed).normal(0, 0.4, (3, 5))
    assert rk4(continuous) == pytest.approx(expm(np.vstack([continuous, np.zeros((2, 5))]))[:3], abs=1e-4)


@pytest.mark.usefixtures("unrendered")
def test_a_tank_that_the_pump_cannot_hold_is_reported_dry(tmp_path, cli):
    (tmp_path / "town.inp").write_text(edited(("HC1  40  52", "HC1  13  48")))
    (tmp_path / "town.toml").write_text('network = "town.inp"\n[identification]\ndays = 4')
    code, output = cli("run", "town.toml", "--days", 3, "--controllers", "rules,ctmpc1", "--jobs", 1)
    assert code == 0
    assert "pumps cannot meet the demand" in output
    assert "A tank ran dry" in output


def test_net3_is_run_for_less_than_its_rules(tmp_path):
    study = wdn_rmpc.load_study("net3", days=1, controllers=["rules", "robust"], pumps={"ideal": True})
    summary = wdn_rmpc.run(study, tmp_path, jobs=1).summary.set_index("controller")
    assert summary.saving["robust"] > 0.15
    assert summary.delivered_share["robust"] >= 0.95
    assert (summary.violation_hours["robust"], summary.solver_failures["robust"]) == (0, 0)
