"""A plan in words and tables."""

from datetime import datetime, timedelta

import pandas as pd

from wdn_rmpc.arrays import Array
from wdn_rmpc.planning.plan import Plan
from wdn_rmpc.report.tables import Grid, figure

_SECOND_H = 0.5 / 3600  # times that are nearer than this are the same second


def what_now(plan: Plan) -> list[str]:
    """What to do until the next full hour: a title, and a line for each station."""
    end_h, lines = plan.edges_h[1], []
    title = f"Do now, from {plan.start:%a %H:%M} until {plan.hours.time.iloc[1][11:16]}"
    if why := plan.handover.handed_back:
        title += ": LOCAL CONTROL, send no schedule"
        lines.append(f"Leave the stations to their own rules, as {why}. They should do this:")
    for station in station_names(plan):
        spells = plan.pumps[plan.pumps.station == station].groupby("pump", sort=False)
        flow_lps = plan.hours[f"flow_lps:{station}"].iloc[0]
        orders = "; ".join(_orders(own, end_h) for _, own in spells)
        if orders:
            lines.append(f"Station {station}: {orders}." + f" Mean flow {flow_lps:,.1f} L/s." * bool(flow_lps))
        else:  # a linear model has no pumps, and a station may rest all day
            lines.append(f"Station {station}: " + (f"deliver {flow_lps:,.1f} L/s." if flow_lps else "off."))
    if not plan.pumps.empty:
        lines.append("Any other pump of these stations stays off.")
    return [title, *lines]


def _orders(spells: pd.DataFrame, end_h: float) -> str:
    """Of one pump, bypass or valve."""
    first, orders, free_h = next(spells.itertuples()), [], 0.0
    idle = "off" if first.kind == "pump" else "shut"
    soon = list(spells[spells.on_h < end_h - _SECOND_H].itertuples())
    for spell in soon:
        setting = f"at {spell.speed:.1%} speed".replace(".0%", "%") if spell.kind == "pump" else "open"
        if spell.on_h > free_h + _SECOND_H:
            orders.append(f"{idle} until {_minute(spell.on):%H:%M}")
        orders.append(setting + (f" until {_minute(spell.off):%H:%M}" if spell.off_h < end_h - _SECOND_H else ""))
        free_h = spell.off_h
    if free_h < end_h - _SECOND_H:
        orders.append(idle)
    return f"{first.kind} {first.pump} {', then '.join(orders)}"


def _minute(time: str) -> datetime:
    return datetime.fromisoformat(time) + timedelta(seconds=30)


def heading(plan: Plan) -> str:
    cost = f"{figure(plan.expected_cost)} {plan.currency}".strip()
    return (
        f"{plan.study}: {plan.controller}'s plan for {len(plan.hours)} hours from {plan.start:%a %Y-%m-%d %H:%M}. "
        f"Expected cost {cost}, for {figure(plan.energy_kwh)} kWh{' under local control' * (plan.mode == 'local')}."
    )


def hourly(plan: Plan) -> list[Grid]:
    """One table; or, so that its lines do not wrap, one of flows and others of levels."""
    hours, decimals = plan.hours, 2 * (plan.hours.cost.abs().max() < 1000)
    flows = {
        "Price": [f"{price:.4g}" + "?" * (not known) for price, known in hours[["price", "price_known"]].to_numpy()],
        "Demand (L/s)": [f"{flow:.1f}" for flow in hours.demand_lps],
        **{f"Flow {name} (L/s)": [f"{flow:.1f}" for flow in hours[f"flow_lps:{name}"]] for name in station_names(plan)},
        "Cost": [f"{cost:z,.{decimals}f}" for cost in hours.cost],
    }
    levels = [
        (f"Tank {tank} (m)", [f"{level:.2f} ({low:.2f}-{high:.2f})" for level, low, high in level_lines(plan, tank).T])
        for tank in plan.tanks.tank
    ]
    tables = [flows, *(dict(levels[i : i + 4]) for i in range(0, len(levels), 4))]
    if len(flows) + 2 * len(levels) <= 9:
        tables = [flows | dict(levels)]
    note = "Levels are at each hour's end: as expected, and their envelope."
    note += " A price with ? is not known yet." * (not hours.price_known.all())
    grids = []
    for table in tables:
        rows = [list(row) for row in zip(hours.time.str[11:16], *table.values(), strict=True)]
        grids.append(Grid(["From", *table], rows, note=note * (table is tables[-1])))
    return grids


def switching(plan: Plan) -> Grid:
    rows = [
        [
            run.pump,
            f"{run.speed:.1%}" if run.kind == "pump" else f"{run.kind} open",
            f"{_minute(run.on):%a %H:%M}" if run.on_h else "now",
            f"{_minute(run.off):%a %H:%M}" if run.off_h < plan.edges_h[-1] - _SECOND_H else "runs on",
            f"{run.off_h - run.on_h:.2f}",
        ]
        for run in plan.pumps.sort_values("on_h", kind="stable").itertuples()
        if run.on_h < plan.edges_h[-1] - 1 / 120  # a start in the last half minute would show as no run at all
    ]
    return Grid(
        ["Pump", "Speed", "On", "Off", "Hours"],
        rows,
        note="At all other times a pump is off, and a bypass or a valve is shut."
        + " These are not orders, but what the stations' own rules are expected to do." * (plan.mode == "local"),
    )


def station_names(plan: Plan) -> list[str]:
    return [name.removeprefix("flow_lps:") for name in plan.hours if name.startswith("flow_lps:")]


def level_lines(plan: Plan, tank: str) -> Array:
    """The expected level, and the envelope's two edges."""
    return plan.hours[[f"level{end}_m:{tank}" for end in ("", "_low", "_high")]].to_numpy().T
