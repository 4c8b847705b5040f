"""What a study found, in the words that open its page."""

import math
from dataclasses import dataclass
from typing import Any

from wdn_rmpc.control.registry import OWN_RULES
from wdn_rmpc.network.elements import CUT_OFF_M
from wdn_rmpc.report.scorecards import with_published
from wdn_rmpc.report.tables import count, figure, plus_minus, pressure
from wdn_rmpc.results.read import Results

KEPT = "keeps every tank in its band"


@dataclass(frozen=True)
class Card:
    label: str
    value: str
    note: str
    alarming: bool = False


@dataclass(frozen=True)
class Headline:
    headline: str
    remarks: list[str]
    cards: list[Card]
    parts: dict[str, float]  # of the saving, as shares of the baseline's cost
    drives: str  # what the saving owes to variable speed


def answer(results: Results) -> Headline:
    """About the lead controller, in the first scenario in which it ran."""
    summary = results.summary
    own = list(summary[summary.controller == results.lead].itertuples())
    lead = own[0]
    rules = next(
        summary[(summary.scenario == lead.scenario) & (summary.controller == OWN_RULES.name)].itertuples(), None
    )
    base = rules if rules and rules.baseline and results.lead != OWN_RULES.name else None
    currency, saves = results.details["currency"], math.isfinite(lead.saving)

    cost = f"has an adjusted cost of {_money(lead.adjusted_cost_per_day, currency)} a day"
    if saves:
        cost = f"costs {_less(lead.saving)} than the network’s own rules"
        cost = cost if round(lead.saving, 3) else "costs the same as the network’s own rules"
    kept = f"leaves the band in {_hours(lead.violation_hours)}" if lead.violation_hours else KEPT
    joint = "but" if saves and (lead.saving > 0) == bool(lead.violation_hours) else "and"
    where = f"In “{lead.scenario}”, " if len(results.study.scenarios) > 1 else ""
    remarks = [
        _other_limits(lead),
        _other_scenarios(own[1:]),
        _against_published(results),
        "" if saves else _no_saving(results, lead, rules),
        results.details["price_notice"],
    ]
    return Headline(
        f"{where}{results.lead} {cost}, {joint} {kept}.",
        [remark for remark in remarks if remark],
        [_cost_card(lead, base, currency), _violation_card(lead, base), *_pressure_card(lead, base)],
        _parts(lead, base) if saves else {},
        _drives(lead, base, currency) if saves else "",
    )


def _cost_card(lead: Any, base: Any, currency: str) -> Card:
    cost, spread = lead.adjusted_cost_per_day, lead.adjusted_cost_per_day_ci95
    own = _money(cost, currency) + plus_minus(spread)
    if not math.isfinite(lead.saving):
        return Card("Adjusted cost a day", own, f"for {figure(lead.energy_kwh_per_day)} kWh")
    note = f"{own} a day, against {figure(base.adjusted_cost_per_day)} under rules"
    return Card("Saving" if lead.saving >= 0 else "Extra cost", f"{abs(lead.saving):.1%}", note, lead.saving < 0)


def _violation_card(lead: Any, base: Any) -> Card:
    notes = [f"at worst {lead.worst_violation_m:.3f} m outside" if lead.violation_hours else "never outside the band"]
    notes += [f"rules had {count(base.violation_hours)}"] if base else []
    return Card("Violation hours", count(lead.violation_hours), "; ".join(notes), lead.violation_hours > 0)


def _pressure_card(lead: Any, base: Any) -> list[Card]:
    def metres(value: float) -> str:
        return pressure(value) + " m" * (value >= CUT_OFF_M)

    if not math.isfinite(lead.min_pressure_m):
        return []
    note = "at any node with demand" + (f"; rules had {metres(base.min_pressure_m)}" if base else "")
    alarming = lead.min_pressure_m < 0 or lead.pressure_violation_hours > 0
    return [Card("Lowest pressure", metres(lead.min_pressure_m), note, alarming)]


def _parts(lead: Any, base: Any) -> dict[str, float]:
    parts = {
        ("Less energy", "More energy"): lead.saving_from_energy,
        ("Cheaper hours", "Dearer hours"): lead.saving_from_hours,
    }
    if base.demand_charge_per_day or lead.demand_charge_per_day:
        parts["Lower peak", "Higher peak"] = lead.saving_from_peak
    return {names[round(share, 3) < 0]: share for names, share in parts.items()}


def _drives(lead: Any, base: Any, currency: str) -> str:
    if not math.isfinite(lead.fixed_speed_cost_per_day):
        return ""
    left = 1 - lead.fixed_speed_cost_per_day / base.adjusted_cost_per_day
    text = (
        f"Pumped at full speed, the same hourly volumes cost {_money(lead.fixed_speed_cost_per_day, currency)} a day, "
        f"{_less(left)} than under rules. "
    )
    if lead.saving <= 0:
        return text + "There is no saving, with variable-speed drives or without."
    if lead.saving - left < 0.0005:
        return text + "So none of the saving needs variable-speed drives."
    if left <= 0:
        return text + "So all of the saving needs variable-speed drives."
    return text + f"So {100 * (lead.saving - left):.1f} points of the {lead.saving:.1%} need variable-speed drives."


def _no_saving(results: Results, lead: Any, rules: Any) -> str:
    if results.lead == OWN_RULES.name:
        return "No other controller ran, so there is no saving to report."
    if results.details["published"] and not rules:
        return ""
    if results.study.linear:
        return "A linear model has no rules of its own, so no saving is claimed."
    if not rules:
        return "There is no run of the network’s own rules to compare with, so no saving is claimed."
    if not rules.baseline:
        return "The file has no working operation of its own, so rules is no baseline and no saving is claimed."
    if getattr(lead, "fails_consumers", False):  # earlier releases have no such column
        return f"{lead.controller} fails its consumers more than the network’s own rules do, so no saving is claimed."
    return "The network’s own rules cost nothing, or less, at these prices, so no saving is claimed."


def _other_limits(lead: Any) -> str:
    faults = {
        "a tank ran dry": lead.dry_hours,
        "pressure was below its limit": lead.pressure_violation_hours,
        "power was over its cap": lead.power_violation_hours,
        "every solver failed": lead.solver_failures,
    }
    found = [f"{text} in {_hours(hours)}" for text, hours in faults.items() if hours]
    return f"Under {lead.controller}, {', and '.join(found)}." if found else ""


def _other_scenarios(others: list[Any]) -> str:
    if not others:
        return ""
    broken = [f"{_hours(row.violation_hours)} of “{row.scenario}”" for row in others if row.violation_hours]
    savings = sorted(row.saving for row in others if math.isfinite(row.saving))
    ends = list(dict.fromkeys(map(_less, savings[-1:] + savings[:1])))
    cost = f"costs {'between ' * (len(ends) > 1)}{' and '.join(ends)}, and " if ends else ""
    kept = f"leaves the band in {', '.join(broken)}" if broken else KEPT
    where = f"“{others[0].scenario}”" if len(others) == 1 else f"the other {len(others)} scenarios"
    return f"In {where} it {cost}{kept}."


def _against_published(results: Results) -> str:
    rows = with_published(results)
    if rows.empty or rows.apart.isna().all():
        return ""
    agree = ((rows.violation_hours > 0) == (rows.violation_hours_theirs > 0)).sum()
    return (
        f"Our costs are within {rows.apart.abs().max():.1%} of the published ones, and {agree} of {len(rows)} runs "
        "agree with theirs on whether the band is kept."
    )


def _less(saving: float) -> str:
    return f"{abs(saving):.1%} {'less' if saving >= 0 else 'more'}"


def _money(amount: float, currency: str) -> str:
    return f"{figure(amount)} {currency}".strip()


def _hours(hours: float) -> str:
    return f"{count(hours)} hour{'s' * (hours != 1)}"
