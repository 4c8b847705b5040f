"""Mehrotra's predictor-corrector iteration, and when to stop it. The whole of it is compiled."""

import math

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.problem import Problem, Status
from wdn_rmpc.control.solvers.policy import Candidate
from wdn_rmpc.control.solvers.riccati import abs_bounds, condensing, kkt, nominal, recursions, start
from wdn_rmpc.control.solvers.riccati.workspace import Subsystems, Workspace, make_workspace
from wdn_rmpc.jit import main_kernel, subroutine

MAX_ITERATIONS = 200
GAP, GAP_PER_PENALTY = 1e-8, 1e-8
PRIMAL_RESIDUAL = 1e-8
DUAL_RESIDUAL, DUAL_RESIDUAL_PER_PENALTY = 1e-7, 1e-9
TO_BOUNDARY = 0.99  # of the longest step that keeps every slack and multiplier positive
TRUSTED_STEP = 1 / 3  # a shorter predictor says little about the second-order term, which then counts for less


class RiccatiMethod:
    """Keeps nothing between problems, so an answer depends on its problem alone."""

    def solve(self, problem: Problem) -> Candidate | Status:
        subsystems = Subsystems(problem)
        work = make_workspace(problem, subsystems.cells)
        x0, drift = np.array(problem.x0, float), np.array(problem.drift, float, order="C")
        converged, iterations = _iterate(work, x0, drift, subsystems.entries(), MAX_ITERATIONS)
        if not converged:
            return Status.ITERATION_LIMIT if iterations == MAX_ITERATIONS else Status.NUMERICAL_ERROR
        return Candidate(work.plan.z[: len(problem.q)], subsystems.feedback(work.bounds.y), iterations)


@main_kernel
def _iterate(work: Workspace, x0: Array, drift: Array, entries: Array, most: int) -> tuple[bool, int]:
    cells, bounds, _, limits, rows, plan, _ = work
    condensing.condense(cells, plan, x0, drift, rows.value)
    for j in range(len(limits.row)):
        limits.bound[j] -= limits.sign[j] * rows.value[limits.row[j]]
    condensing.multiply(plan.J, plan.span, plan.z, rows.value)
    recursions.free_response(cells, entries, bounds.y)
    product = start.centre_limits(cells, bounds, limits, rows)
    shares = len(limits.slack) + start.centre_bounds(cells, bounds, rows, product)

    primal = dual = 0.0
    for iteration in range(most):
        cost = kkt.advance_plan(plan, primal)
        condensing.multiply(plan.J, plan.span, plan.z, rows.value)
        gap, split_error = abs_bounds.advance(cells, bounds, primal, dual, rows.spread)
        gap += nominal.advance(limits, primal, dual)
        infeasibility, penalties, unpaid = nominal.residuals(limits, rows)
        tolerance = GAP * (1 + abs(cost)) + GAP_PER_PENALTY * penalties
        if not 0 < gap < math.inf:
            return False, iteration
        if (
            max(infeasibility, split_error) < PRIMAL_RESIDUAL
            and gap + unpaid < tolerance
            and _dual_residual(work) < DUAL_RESIDUAL + DUAL_RESIDUAL_PER_PENALTY * penalties
        ):
            return True, iteration

        if not kkt.factor(work):
            return False, iteration
        reach = kkt.step(work, 0.0, 0.0)
        primal, dual = 1 / max(reach.primal_fall, 1.0), 1 / max(reach.dual_fall, 1.0)
        predicted = gap + primal * reach.gap_per_primal + dual * (reach.gap_per_dual + primal * reach.gap_per_both)
        # A gap far below the tolerance would only spoil the conditioning while the residuals catch up.
        target = max(min(predicted / gap, 1.0) ** 3 * gap, tolerance / 10)
        reach = kkt.step(work, target / shares, min(min(primal, dual) / TRUSTED_STEP, 1.0))
        primal, dual = (
            TO_BOUNDARY / max(reach.primal_fall, TO_BOUNDARY),
            TO_BOUNDARY / max(reach.dual_fall, TO_BOUNDARY),
        )
    return False, most


@subroutine
def _dual_residual(work: Workspace) -> float:
    """How far the multipliers are from proving that no other plan or feedback is cheaper."""
    cells, bounds, _, _, rows, plan, _ = work
    worst = abs_bounds.dual_residual(cells, bounds, rows.spread_dual)
    worst = max(worst, recursions.input_gradient(cells, bounds.gradient))
    for i in range(plan.size):
        plan.d_z[i] = plan.gradient[i]
    condensing.add_transposed(plan.J, plan.span, rows.value_dual, plan.d_z)
    for i in range(plan.size):
        worst = max(worst, abs(plan.d_z[i]))
    return worst
