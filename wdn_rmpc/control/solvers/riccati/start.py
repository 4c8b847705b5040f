"""The interior point that the iteration starts from."""

from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.problem import Problem
from wdn_rmpc.control.solvers.inequalities import Inequalities
from wdn_rmpc.control.solvers.riccati.responses import Responses

LEAST_PRODUCT = 10.0
LEAST_HARD_SLACK = 0.5


class Pairs(NamedTuple):
    """On the central path, slack * dual is proportional to `share`."""

    slack: Array
    dual: Array
    share: Array


def middle_plan(problem: Problem) -> Array:
    """The z with every input halfway between its limits, or as near zero as one limit allows."""
    n, m = problem.B.shape
    low, high = problem.lower[:, n : n + m].ravel(), problem.upper[:, n : n + m].ravel()
    z = np.zeros(len(problem.q))
    z[: len(low)] = np.where(np.isfinite(high - low), (low + high) / 2, np.clip(0, low, high))
    return z


def centred_pairs(limits: Inequalities, room: Array, responses: Responses) -> Pairs:
    """Pairs on the central path, for a plan that leaves the limits this room and has no feedback yet."""
    soft, penalty, counts = limits.soft, limits.penalty[limits.soft], responses.counts
    # Multipliers grow only slowly, so they start on the scale of the penalties that this plan would pay.
    excess = np.maximum(responses.spreads(limits.row) - room, 0)[soft]
    product = max(LEAST_PRODUCT, penalty @ excess / max(len(soft), 1))

    dual = product / np.maximum(room, LEAST_HARD_SLACK)
    dual[soft] = np.minimum(product / np.maximum(np.abs(room[soft]), 1), penalty / 2)

    # A row's absolute values count for less the more there are, or their number would drown out the limits.
    share = np.repeat(counts ** (-0.5 if responses.are_many else -1.0), counts)
    width = product * share / np.repeat(np.bincount(limits.row, dual)[responses.rows], counts)
    y = responses.values()
    size = width + np.hypot(width, y)

    dual = np.concatenate([dual, penalty - dual[soft]])
    shares = np.concatenate([np.ones(len(dual)), share, share])
    slack = np.concatenate([product / dual, size - y, size + y])
    return Pairs(slack, product * shares / slack, shares)
