"""Mehrotra's predictor-corrector iteration with Gondzio's further correctors, and when to stop it."""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.problem import Problem, Status
from wdn_rmpc.control.solvers.policy import Candidate
from wdn_rmpc.control.solvers.riccati.kkt import KktSystem, NewtonStep
from wdn_rmpc.jit import kernel

MAX_ITERATIONS = 200
CORRECTORS, SHORT_STEP = 2, 0.6  # so many more are tried while the step is shorter than this
GAP, GAP_PER_PENALTY = 1e-8, 1e-8
PRIMAL_RESIDUAL = 1e-8
DUAL_RESIDUAL, DUAL_RESIDUAL_PER_PENALTY = 1e-7, 1e-9


class RiccatiMethod:
    """Keeps nothing between problems, so an answer depends on its problem alone."""

    def solve(self, problem: Problem) -> Candidate | Status:
        point = KktSystem(problem)
        for iteration in range(MAX_ITERATIONS):
            infeasibility = point.residuals()
            cost, penalties = point.costs()
            gap = float(point.slack @ point.dual)
            tolerance = GAP * (1 + abs(cost)) + GAP_PER_PENALTY * penalties
            if not 0 < gap < np.inf:
                return Status.NUMERICAL_ERROR
            if (
                infeasibility < PRIMAL_RESIDUAL
                and gap + point.unpaid_penalties() < tolerance
                and point.dual_residual() < DUAL_RESIDUAL + DUAL_RESIDUAL_PER_PENALTY * penalties
            ):
                return Candidate(point.z, point.responses.feedback(), iteration)
            try:
                point.factor()
            except np.linalg.LinAlgError:
                return Status.NUMERICAL_ERROR
            # A gap far below the tolerance would only spoil the conditioning while the residuals catch up.
            _iterate(point, gap, least_gap=tolerance / 10)
        return Status.ITERATION_LIMIT


def _iterate(point: KktSystem, gap: float, least_gap: float) -> None:
    slack, dual = point.slack, point.dual
    step = point.step(-slack)
    centring = min(_gap_after(slack, dual, step.slack, step.dual, *_lengths(point, step)) / gap, 1) ** 3
    target = max(centring * gap, least_gap) / point.total_share

    rhs = _corrector_rhs(slack, dual, step.slack, step.dual, point.share, target)
    step = point.step(rhs)
    lengths = _lengths(point, step)
    for _ in range(CORRECTORS * point.responses.are_many):
        if min(lengths) > SHORT_STEP:
            break
        # Pull the products that would block a longer step back towards their targets.
        primal, other = np.minimum(np.add(lengths, 0.3), 1)
        products, wanted = (slack + primal * step.slack) * (dual + other * step.dual), target * point.share
        centred = rhs + np.maximum(products.clip(wanted / 10, wanted * 10) - products, -10 * wanted) / dual
        step = point.step(centred)
        if sum(longer := _lengths(point, step)) < 1.01 * sum(lengths):
            step = point.step(rhs)
            break
        rhs, lengths = centred, longer
    # A short step is a sign of poor centring, so it stops further from the boundary.
    point.advance(step, *_lengths(point, step, 0.8 + 0.195 * min(lengths) if point.responses.are_many else 0.995))


def _lengths(point: KktSystem, step: NewtonStep, fraction: float = 1.0) -> tuple[float, float]:
    return _length(point.slack, step.slack, fraction), _length(point.dual, step.dual, fraction)


@kernel
def _length(positive: Array, step: Array, fraction: float) -> float:
    """The full step, or this fraction of the way to the first zero if that is shorter."""
    length = 1.0 / fraction
    for i in range(len(positive)):
        if positive[i] + length * step[i] < 0.0:
            length = -positive[i] / step[i]
    return fraction * length


@kernel
def _gap_after(slack: Array, dual: Array, d_slack: Array, d_dual: Array, primal: float, other: float) -> float:
    gap = 0.0
    for i in range(len(slack)):
        gap += (slack[i] + primal * d_slack[i]) * (dual[i] + other * d_dual[i])
    return gap


@kernel
def _corrector_rhs(slack: Array, dual: Array, d_slack: Array, d_dual: Array, share: Array, target: float) -> Array:
    """Aim each product at its share of the target, allowing for the predictor's second-order term."""
    rhs = np.empty(len(slack))
    for i in range(len(slack)):
        rhs[i] = (target * share[i] - d_slack[i] * d_dual[i]) / dual[i] - slack[i]
    return rhs
