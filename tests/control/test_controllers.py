"""The controllers in closed loop on linear plants, where the disturbances are exactly as the test says."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.optimize import minimize

import wdn_rmpc
from wdn_rmpc.config.linear_model import read_linear_system
from wdn_rmpc.control.formulation.problem import Status
from wdn_rmpc.control.mpc import PredictiveController
from wdn_rmpc.control.registry import kind_of
from wdn_rmpc.control.solvers import Solver
from wdn_rmpc.control.state import ControllerState
from wdn_rmpc.control.tuning import Tuning
from wdn_rmpc.control.uncertainty.learned import LearnedUncertainty
from wdn_rmpc.control.variable_speed import FlowOptimiser
from wdn_rmpc.model.surrogate import Errors
from wdn_rmpc.signals import paper_prices

RANDERS = read_linear_system(wdn_rmpc.load_study("paper-table1"))
LIMITS, PRICES, BOUND_LPS = RANDERS.limits, paper_prices().window(None, 0, 24, 0).per_kwh, 14.0
LOW_M, HIGH_M = np.array([[-0.05, -0.02], [0.01, 0.08]])  # lopsided model errors
MODEL = RANDERS.model.model_copy(update={"errors": Errors(hour=np.arange(2), error_m=np.array([LOW_M, HIGH_M]))})
VERTICES = np.array(
    [
        np.where(high, HIGH_M, LOW_M) + sign * BOUND_LPS * MODEL.dynamics.demand
        for *high, sign in product([0, 1], [0, 1], [-1, 1])
    ]
)


def controller(name, hours=1, horizon=24, model=MODEL, limits=LIMITS, solver="auto"):
    return PredictiveController(
        model, limits, kind_of(name).uncertainty(model, Tuning(horizon, hours)), FlowOptimiser(solver), horizon
    )


def observation(hour, levels_m, horizon=24, prices=PRICES):
    ahead = hour + np.arange(horizon)
    price = np.tile(prices[ahead % 24, None], 2)
    return wdn_rmpc.Observation(hour, levels_m, price, MODEL.forecast_lps(ahead), np.full(horizon, BOUND_LPS))


def having_met(errors_m):
    hours = len(errors_m)
    return ControllerState(
        hour=hours, errors_m=errors_m.tolist(), bounds_lps=[BOUND_LPS] * hours, filling=[False] * hours
    )


def moved(levels_m, flow_lps, hour):
    return MODEL.dynamics(levels_m, flow_lps, np.array([hour]), MODEL.forecast_lps(np.array([hour])))[0]


def outside_m(own, disturbances_m, prices=PRICES):
    levels, worst = RANDERS.initial_m, []
    for hour, disturbance in enumerate(disturbances_m):
        decision = own.decide(observation(hour, levels, prices=prices))
        assert not decision.solver_failed
        levels = moved(levels, decision.flow_lps, hour) + disturbance
        worst.append(LIMITS.outside_m(levels).max())
    return max(worst)


@pytest.mark.parametrize("hours", [1, 3])
def test_robusts_policy_keeps_the_band_at_every_vertex_for_its_hours_and_one_more(hours):
    uncertainty, start, nearest = LearnedUncertainty(MODEL, 1.0, hours), np.array([52.38, 52.3]), np.inf
    own = PredictiveController(MODEL, LIMITS, uncertainty, FlowOptimiser(), state=having_met(np.zeros((2, 2))))
    own.decide(observation(17, start))
    for sequence in product(VERTICES, repeat=hours):
        levels, policy = start, own.policy
        g = [vertex_g(policy.task.disturbances.E[0], w - policy.task.disturbances.expected_m[0]) for w in sequence]
        for k in range(hours + 1):
            shares = policy.solution.v[k] + sum(policy.solution.U[k, :, j] @ g[j] for j in range(min(k, hours)))
            assert (shares > -1e-7).all() and (shares < 1 + 1e-7).all()
            reached = moved(levels, shares * MODEL.max_flow_lps, 17 + k) + (VERTICES if k == hours else sequence[k])
            nearest, levels = min(nearest, (reached - LIMITS.min_level_m).min()), reached
            assert LIMITS.outside_m(reached).max() < 1e-6
    assert nearest < 1e-5  # and it keeps no more room than that takes


def vertex_g(E, offset_m):
    return next(np.array(g) for g in product([-1, 1], repeat=3) if np.allclose(E @ g, offset_m))


@pytest.mark.parametrize("seed", range(2))
def test_robust_keeps_the_band_in_closed_loop_where_nominal_does_not(seed):
    disturbances = np.random.default_rng(seed).choice(VERTICES, 48)
    assert outside_m(controller("robust"), disturbances) < 1e-6
    assert outside_m(controller("nompc"), disturbances) > 0.03


def test_robust_learns_a_leak_that_lies_outside_its_set():
    leak = np.tile([-0.01, -0.13], (48, 1))
    assert outside_m(controller("robust"), leak) < 1e-6
    assert outside_m(controller("ctmpc1"), leak) > 0.02


@pytest.mark.parametrize(("mean_m", "found_m"), [(0.0, 0.0), (-0.1, -0.1)])
def test_a_bias_is_told_from_noise(mean_m, found_m):
    past = having_met(mean_m + np.random.default_rng(0).uniform(-0.03, 0.03, (24, 2)))
    assert LearnedUncertainty(MODEL, 1.0, 1).bias_m(past) == pytest.approx(found_m, rel=0.1)


def test_robust_guards_longer_at_first_and_when_a_bias_leaves_no_room():
    own, levels, guarded = controller("robust"), RANDERS.initial_m, []
    for hour in range(4):
        levels = moved(levels, own.decide(observation(hour, levels)).flow_lps, hour) + np.array([-0.09, 0.09])
        guarded.append(len(own.policy.task.disturbances.E))
    assert guarded == [2, 2, 24, 24]


def test_less_coverage_gives_a_smaller_set():
    errors = Errors(hour=np.arange(101), error_m=np.linspace(-0.1, 0.1, 101)[:, None] * np.ones(2))
    _, E = LearnedUncertainty(MODEL.model_copy(update={"errors": errors}), 0.8, 1).identified_set(
        np.full(24, BOUND_LPS), False
    )
    assert np.diag(E[0]) == pytest.approx(0.08)


def test_without_a_solver_the_last_policy_answers_the_disturbances(monkeypatch):
    own, levels = controller("dfmpc"), RANDERS.initial_m
    box = MODEL.box_m(BOUND_LPS)
    for hour, g in enumerate(np.random.default_rng(0).choice([-1, 1], (24, 2), p=[0.9, 0.1])):
        decision = own.decide(observation(hour, levels))
        assert decision.solver_failed == (hour > 0)
        levels = moved(levels, decision.flow_lps, hour) + g * box
        assert LIMITS.outside_m(levels).max() < 1e-6
        monkeypatch.setattr(Solver, "solve", lambda *_: (Status.NUMERICAL_ERROR, None))


def test_the_coming_hour_is_kept_when_far_off_worst_cases_cannot_be():
    narrow = replace(LIMITS, min_level_m=np.full(2, 52.85), max_level_m=np.full(2, 53.15))
    own = controller("dfmpc", limits=narrow)
    flow = own.decide(observation(8, RANDERS.initial_m)).flow_lps
    corners = MODEL.box_m(BOUND_LPS) * np.array([[-1], [1]])
    assert narrow.outside_m(moved(RANDERS.initial_m, flow, 8) + corners).max() < 1e-6
    assert own.policy.solution.spread[-1, :2].max() > 0.15


@pytest.mark.parametrize("name", ["nompc", "robust"])
def test_negative_prices_fill_the_tanks_and_no_further(name):
    own = controller(name)
    assert outside_m(own, np.zeros((24, 2)), PRICES - 1.2) < 1e-6
    assert (own.policy.solution.rows[-1, :2] > LIMITS.max_level_m - 0.4).all()


@pytest.mark.parametrize("shift", [0.0, -0.6])
def test_the_plan_is_a_minimum_of_the_true_bill(shift):
    """Against SLSQP on the paper's equations. With negative prices the bill is not convex."""
    own, now = controller("nompc", horizon=8), observation(3, RANDERS.initial_m, 8, PRICES + shift)

    def trajectory(shares):
        levels, flows = [RANDERS.initial_m], shares.reshape(8, 2) * 100
        for k, flow in enumerate(flows):
            levels.append(moved(levels[-1], flow, 3 + k))
        heads = np.array(levels[:-1]) * [0.9956, 0.9793] + flows * [0.0217, 0.0759] - [11, 3]
        room = np.concatenate([levels[1:] - LIMITS.min_level_m, LIMITS.max_level_m - levels[1:]], axis=None)
        return (now.price_per_kwh * 0.00981 * flows * heads).sum(), room

    own.decide(now)
    ours = own.policy.solution.v.ravel()
    keeps = {"type": "ineq", "fun": lambda z: trajectory(z)[1]}
    polished = minimize(lambda z: trajectory(z)[0], ours, method="SLSQP", bounds=[(0, 1)] * 16, constraints=keeps)
    assert trajectory(ours)[1].min() > -1e-6
    assert trajectory(ours)[0] == pytest.approx(polished.fun, abs=0.05)


def test_osqp_gives_the_same_first_move():
    now = observation(16, np.array([52.5, 52.5]), 8)
    first, second = (controller("dfmpc", horizon=8, solver=name) for name in ("auto", "osqp"))
    assert second.decide(now).flow_lps == pytest.approx(first.decide(now).flow_lps, abs=0.05)
    assert second.policy.solution.solver == "osqp"
