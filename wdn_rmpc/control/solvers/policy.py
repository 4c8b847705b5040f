"""Simulate a method's answer, so that no figure of a Solution rests on the method's own word."""

from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.problem import Problem, Solution
from wdn_rmpc.control.solvers.inequalities import Inequalities

HARD_TOLERANCE = 1e-6  # relative to 1 + |limit|


class Candidate(NamedTuple):
    """A method's unchecked answer."""

    z: Array
    U: Array
    iterations: int


def check(problem: Problem, policy: Candidate, solver: str) -> Solution | None:
    """The policy as a Solution, or None if it is not finite or breaks a hard limit."""
    z, U, iterations = policy
    if not (np.isfinite(z).all() and np.isfinite(U).all()):
        return None
    N, m = U.shape[:2]
    v = z[: N * m].reshape(N, m)
    rows, spread = simulate(problem, v, U)

    limits = Inequalities.of(problem)
    excess = np.maximum(-limits.room(np.concatenate([rows.ravel(), problem.G @ z]), spread), 0)
    broken = np.isinf(limits.penalty) & (excess > HARD_TOLERANCE * (1 + np.abs(limits.bound)))
    objective = z @ problem.H @ z / 2 + problem.q @ z + limits.penalty[limits.soft] @ excess[limits.soft]
    if broken.any() or not np.isfinite(objective):
        return None
    return Solution(z, v, U, rows, spread, float(objective), iterations, solver)


def simulate(problem: Problem, v: Array, U: Array) -> tuple[Array, Array]:
    """The rows' undisturbed values under a policy, and the most that the disturbances can move them.

    y^p = (F U + G J) e_p    (eq:yp)
    δc = Σ_p |y^p|           (eq:deltaDef, with the least δc^p = Λ e_p of eq:deltapDef that eq:deltaIneq allows)
    """
    N, m, R, l = U.shape
    n = len(problem.x0)
    # Column 0 is the nominal plan; each other column is the response to one generator in one hour.
    u = np.concatenate([v[:, :, None], U.reshape(N, m, R * l)], axis=2)
    x = np.zeros((N + 1, n, 1 + R * l))
    x[1:] = problem.B @ u
    x[0, :, 0] = problem.x0
    x[1:, :, 0] += problem.drift
    for j in range(R):
        x[j + 1, :, 1 + j * l : 1 + (j + 1) * l] += problem.E[j]
    for k in range(N):
        x[k + 1] += problem.A @ x[k]
    rows = np.concatenate([x[1:], u, problem.row_state @ x[:-1] + problem.row_input @ u], axis=1)
    return rows[:, :, 0], np.abs(rows[:, :, 1:]).sum(axis=2)
