"""Newton's method on the optimality conditions.

With the limits, the absolute values and the subsystems eliminated, what is left is a dense system in the step of the
spreads' multipliers λ and that of z:

    [  S    −C ] [dλ]   [r]
    [ −C'   −H ] [dz] = [g]

S is the Schur matrix, C has the signed rows of J, and H is the cost's Hessian plus the limits' curvature.
"""

from wdn_rmpc.control.solvers.riccati import abs_bounds, condensing, ldl, nominal, recursions, schur
from wdn_rmpc.control.solvers.riccati.abs_bounds import StepReach
from wdn_rmpc.control.solvers.riccati.ldl import LdlSystem
from wdn_rmpc.control.solvers.riccati.simd import LANES, vectors
from wdn_rmpc.control.solvers.riccati.workspace import NominalPlan, RowTerms, Workspace
from wdn_rmpc.jit import subroutine

# Both regularise the Newton system alone: they bend the steps, but do not move the optimum.
PRIMAL_REGULARISATION = 1e-9  # the curvature added to every input, since costs may be flat
DUAL_REGULARISATION = 1e-12  # how far an inequality yields to its multiplier, since limits may coincide
LEAST_LIFT, MOST_LIFT = 5e-16, 1e-7  # as shares of the diagonal


@subroutine
def factor(work: Workspace) -> bool:
    """A block that rounding leaves indefinite has its diagonal raised. False if no small lift is enough."""
    cells, bounds, factors, limits, rows, plan, system = work
    nominal.scaling(limits, rows, DUAL_REGULARISATION)
    abs_bounds.scaling(cells, bounds, DUAL_REGULARISATION, rows.d_spread)
    recursions.factor(cells, factors, bounds.weight, PRIMAL_REGULARISATION)
    schur_lift = hessian_lift = LEAST_LIFT
    while max(schur_lift, hessian_lift) < MOST_LIFT:
        _assemble(rows, plan, system)
        condensing.subtract_curvature(cells, plan, rows.d_value, system)
        schur.add_within_hours(cells, factors, bounds.mean_sign, rows.slot, system.matrix)
        schur.add_between_hours(cells, factors, bounds.mean_sign, rows.slot, rows.first_slot, system)
        pivots = ldl.factor(system, schur_lift, hessian_lift)
        if pivots == len(system.x):
            return True
        if pivots < system.positive:
            schur_lift *= 20
        else:
            hessian_lift *= 20
    return False


@subroutine
def step(work: Workspace, target: float, second_order: float) -> StepReach:
    """The step that clears the residuals and aims each product at its share of `target`.

    It allows for so much of the last step's second-order term. The subsystems' response to dλ is added on its own:
    solving afresh at λ + dλ would round it, and flat directions magnify that a billion times.
    """
    cells, bounds, factors, limits, rows, plan, system = work
    nominal.right_hand_side(limits, rows, target, second_order)
    abs_bounds.right_hand_side(cells, bounds, target, second_order)
    recursions.minimise(cells, factors, bounds.gradient, bounds.d_y)
    abs_bounds.spread_step(cells, bounds, rows.d_spread)
    _solve_dense(rows, plan, system)
    abs_bounds.coupling_gradient(cells, bounds, rows.d_spread_dual)
    recursions.minimise(cells, factors, bounds.gradient, bounds.gradient)
    return nominal.steps(limits, rows, abs_bounds.steps(cells, bounds, DUAL_REGULARISATION, rows.d_spread_dual))


@subroutine
def advance_plan(plan: NominalPlan, length: float) -> float:
    """Move z along its step, and write the cost's gradient. Gives the cost."""
    H, gradient, cost = vectors(plan.H), vectors(plan.gradient), 0.0
    for i in range(plan.size):
        plan.z[i] += length * plan.d_z[i]
        plan.gradient[i] = plan.q[i]
    for i in range(plan.size):
        for c in range(len(plan.z) // LANES):
            gradient[c] += plan.z[i] * H[i, c]
    for i in range(plan.size):
        cost += plan.z[i] * (plan.gradient[i] + plan.q[i]) / 2
    return cost


@subroutine
def _assemble(rows: RowTerms, plan: NominalPlan, system: LdlSystem) -> None:
    """All but the subsystems' recursions and the limits' curvature, whose weights are left in `d_value`."""
    matrix, J, H = vectors(system.matrix), vectors(plan.J), vectors(plan.H)
    top, left, last = system.positive, system.positive // LANES, len(system.top)
    for i in range(top):
        for c in range(i // LANES, last):
            matrix[i, c] = 0.0
        system.matrix[i, i] = 1.0  # stays in the padding
    for i in range(len(plan.z)):
        for c in range(left + i // LANES, last):
            matrix[top + i, c] = 0.0 - H[i, c - left]
        system.matrix[top + i, top + i] -= PRIMAL_REGULARISATION
    for i in range(len(rows.slot)):
        rows.d_value[i] = rows.weight[i]
        place = rows.slot[i]
        if place >= 0:
            rows.d_value[i] = rows.reduced_weight[i]
            system.matrix[place, place] = rows.d_spread[i] + 1.0 / rows.weight[i]
            for c in range(plan.span[i, 0], plan.span[i, 1]):
                matrix[place, left + c] = -rows.mean_sign[i] * J[i, c]


@subroutine
def _solve_dense(rows: RowTerms, plan: NominalPlan, system: LdlSystem) -> None:
    """The steps in z, in the rows' values and in their spreads' multipliers."""
    x, top = system.x, system.positive
    for i in range(len(rows.slot)):
        rows.d_spread_dual[i] = rows.weight[i] * rows.spread_rhs[i]
        place = rows.slot[i]
        if place >= 0:
            rows.d_spread_dual[i], x[place] = 0.0, rows.d_spread[i] + rows.spread_rhs[i]
        rows.d_value[i] = rows.value_dual[i] + rows.reduced_weight[i] * rows.value_rhs[i]
        rows.d_value[i] += rows.mean_sign[i] * rows.d_spread_dual[i]
    for i in range(len(plan.z)):
        plan.d_z[i] = plan.gradient[i]
    condensing.add_transposed(plan.J, plan.span, rows.d_value, plan.d_z)
    for i in range(len(plan.z)):
        x[top + i] = plan.d_z[i]

    ldl.solve(system)

    for i in range(len(plan.z)):
        plan.d_z[i] = x[top + i]
    condensing.multiply(plan.J, plan.span, plan.d_z, rows.d_value)
    for i in range(len(rows.slot)):
        rows.d_spread_dual[i] += rows.weight[i] * rows.mean_sign[i] * rows.d_value[i]
        place = rows.slot[i]
        if place >= 0:
            rows.d_spread_dual[i] = x[place]
