"""The limits on the nominal plan's rows, eliminated from the Newton system row by row.

    K ĥ[j] + L v[j] + δc[j] ≤ b    (eq:nomSubsConst)
    K_h ĥ[i+N] + δc[i+N] ≤ b_h     (eq:nomSubsConstTerm)

A soft limit has an excess too, and their two multipliers add up to its penalty. A step obeys
d_slack = rhs - slack / dual * d_dual.
"""

from wdn_rmpc.control.solvers.riccati.abs_bounds import StepReach
from wdn_rmpc.control.solvers.riccati.workspace import LimitPairs, RowTerms
from wdn_rmpc.jit import subroutine


@subroutine
def advance(limits: LimitPairs, primal: float, dual: float) -> float:
    """Move along the step, and give the pairs' gap."""
    gap = 0.0
    for j in range(len(limits.slack)):
        limits.slack[j] += primal * limits.d_slack[j]
        limits.dual[j] += dual * limits.d_dual[j]
        gap += limits.slack[j] * limits.dual[j]
    return gap


@subroutine
def residuals(limits: LimitPairs, rows: RowTerms) -> tuple[float, float, float]:
    """Write the rows' multipliers. Gives the largest primal residual, the penalties, and what residuals add to them."""
    count, residual, slack = len(limits.row), limits.residual, limits.slack
    for i in range(len(rows.value)):
        rows.spread_dual[i] = rows.value_dual[i] = 0.0
    for j in range(count):
        i = limits.row[j]
        residual[j] = limits.sign[j] * rows.value[i] + rows.spread[i] + slack[j] - limits.bound[j]
        rows.spread_dual[i] += limits.dual[j]
        rows.value_dual[i] += limits.sign[j] * limits.dual[j]
    worst = paid = unpaid = 0.0
    for e in range(len(limits.soft)):
        j = limits.soft[e]
        residual[j] -= slack[count + e]
        paid += limits.penalty[e] * slack[count + e]
        unpaid += limits.penalty[e] * max(residual[j] - slack[j], 0.0)
    for j in range(count):
        worst = max(worst, abs(residual[j]))
    return worst, paid, unpaid


@subroutine
def scaling(limits: LimitPairs, rows: RowTerms, regularisation: float) -> None:
    """Each limit's weight; for each row, its limits' total, their mean sign, and the weight that they have left
    when the row's spread is free to give way, which is zero unless both limits press."""
    count, weight = len(limits.row), limits.weight
    for j in range(count):
        weight[j] = limits.slack[j] / limits.dual[j] + regularisation
    for e in range(len(limits.soft)):
        weight[limits.soft[e]] += limits.slack[count + e] / limits.dual[count + e]
    for i in range(len(rows.weight)):
        rows.weight[i] = rows.mean_sign[i] = rows.reduced_weight[i] = 0.0
    for j in range(count):
        i, weight[j] = limits.row[j], 1.0 / weight[j]
        both = rows.weight[i] + weight[j]
        rows.reduced_weight[i] = 4.0 * rows.weight[i] * weight[j] / both
        rows.mean_sign[i] = (rows.mean_sign[i] * rows.weight[i] + limits.sign[j] * weight[j]) / both
        rows.weight[i] = both


@subroutine
def right_hand_side(limits: LimitPairs, rows: RowTerms, target: float, second_order: float) -> None:
    """Each pair's rhs; and on each row, what they come to as a shift of its spread and a shift of its value."""
    count, rhs, e = len(limits.row), limits.rhs, 0
    for j in range(len(rhs)):
        rhs[j] = (target - second_order * limits.d_slack[j] * limits.d_dual[j]) / limits.dual[j] - limits.slack[j]
    for i in range(len(rows.weight)):
        rows.spread_rhs[i] = rows.value_rhs[i] = 0.0
    for j in range(count):
        i, shift = limits.row[j], limits.residual[j] + rhs[j]
        if e < len(limits.soft) and limits.soft[e] == j:
            shift -= rhs[count + e]
            e += 1
        rows.spread_rhs[i] += limits.weight[j] / rows.weight[i] * shift
        rows.value_rhs[i] += 0.5 * limits.sign[j] * shift


@subroutine
def steps(limits: LimitPairs, rows: RowTerms, reach: StepReach) -> StepReach:
    """The pairs' steps, added to `reach`. A row's limits share the step in their multipliers' sum."""
    count, slack, dual, d_slack, d_dual = len(limits.row), limits.slack, limits.dual, limits.d_slack, limits.d_dual
    for j in range(count):
        i = limits.row[j]
        difference = rows.reduced_weight[i] * (rows.d_value[i] + rows.value_rhs[i])
        d_dual[j] = limits.weight[j] / rows.weight[i] * rows.d_spread_dual[i] + 0.5 * limits.sign[j] * difference
    for e in range(len(limits.soft)):
        d_dual[count + e] = -d_dual[limits.soft[e]]
    primal_fall, dual_fall, per_primal, per_dual, per_both = reach
    for j in range(len(slack)):
        rise = d_dual[j] / dual[j]
        d_slack[j] = limits.rhs[j] - slack[j] * rise
        primal_fall, dual_fall = max(primal_fall, -d_slack[j] / slack[j]), max(dual_fall, -rise)
        per_primal += d_slack[j] * dual[j]
        per_dual += slack[j] * d_dual[j]
        per_both += d_slack[j] * d_dual[j]
    return StepReach(primal_fall, dual_fall, per_primal, per_dual, per_both)
