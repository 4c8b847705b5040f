"""What a study found, in the words that open its page and end its command."""

import math
from dataclasses import dataclass, replace
from typing import Any

from wdn_rmpc.control.registry import OWN_RULES, RECOMMENDED, TRIGGERS, WITHOUT_DRIVES, find_kind
from wdn_rmpc.report.choices import AS_THEY_ARE, LEVELS_ALONE, WITH_DRIVES, Choices, side_effects
from wdn_rmpc.report.scorecards import with_published
from wdn_rmpc.report.tables import Grid, count, figure, plus_minus
from wdn_rmpc.results.read import Results, trigger_table
from wdn_rmpc.triggers.verdict import WORTHWHILE

KEPT = "keeps every tank in its band"
DAYS_A_YEAR = 365
_STEPS = {  # each with its label, and how to have it run
    LEVELS_ALONE: (LEVELS_ALONE, f"Add {TRIGGERS.name} to --controllers."),
    AS_THEY_ARE: ("With hourly plans and the pumps as they are", f"Add {WITHOUT_DRIVES.name} to --controllers."),
    WITH_DRIVES: (WITH_DRIVES, f"Run {RECOMMENDED.name} with --drive variable."),
}
_MISSES = (
    "dry_hours",
    "pressure_violation_hours",
    "power_violation_hours",
    "outage_violation_hours",
    "source_violation_hours",
    "missed_targets",
)


@dataclass(frozen=True)
class Card:
    label: str
    value: str
    note: str
    controller: str = ""
    alarming: bool = False
    added: str = ""  # to the steps before it


@dataclass(frozen=True)
class Headline:
    headline: str
    remarks: list[str]
    cards: list[Card]
    basis: str  # of the cards' amounts
    side_effects: Grid
    assumed: dict[str, str]
    parts: dict[str, float]  # of the lead's saving, as shares of the baseline's cost


def answer(results: Results) -> Headline:
    """About the lead controller, in the first scenario in which it ran."""
    choices, summary, currency = Choices.of(results), results.summary, results.details["currency"]
    lead, base, assumed = choices.lead, choices.baseline, results.details["assumed"]
    savers = {name: row for name, row in choices.schedules.items() if math.isfinite(row.saving)}
    if savers or (base and getattr(lead, "fails_consumers", False)):  # earlier releases have no such column
        headline, band = _verdict(savers, base), _bands(choices)
        cards = _steps(choices)
    else:
        cost = _money(lead.adjusted_cost_per_day, currency)
        kept = f"leaves a tank {_outside(lead)}" if lead.violation_hours else KEPT
        headline = f"{results.lead} has an adjusted cost of {cost} a day, and {kept}."
        band, cards = "", [_cost_card(lead, currency)]
    if len(results.study.scenarios) > 1:
        headline = f"In “{lead.scenario}”, {headline[0].lower() if band else headline[0]}{headline[1:]}"
    remarks = [
        band,
        *(_other_limits(row) for row in reversed(choices.shown)),
        _other_scenarios(list(summary[summary.controller == results.lead].itertuples())[1:]),
        _share_of_possible(results, lead),
        *(_handed_back(results, row) for row in choices.schedules.values()),
        _against_published(results),
        "" if math.isfinite(lead.saving) else _no_saving(results, lead, choices.rules),
        "" if "Prices" in assumed else results.details["price_notice"],
    ]
    return Headline(
        headline=headline,
        remarks=[remark for remark in remarks if remark],
        cards=cards,
        basis=_basis(choices) if savers else "",
        side_effects=side_effects(choices),
        assumed=assumed,
        parts=_parts(lead, base) if math.isfinite(lead.saving) else {},
    )


def _verdict(savers: dict[str, Any], base: Any) -> str:
    """Rules that are cheap because they miss limits are not to be recommended."""
    safer = any(getattr(base, name, 0) > getattr(row, name, 0) for row in savers.values() for name in _MISSES)
    paying = [f"{row.saving:.1%} {name.lower()}" for name, row in savers.items() if row.saving >= WORTHWHILE]
    if not paying and safer:
        return "No saving was found, but the network’s own rules miss limits that scheduling keeps better."
    if not paying:
        return "Keep the network’s own rules: no saving was found."
    if LEVELS_ALONE in savers:
        return _verdict_by_steps(savers)
    if AS_THEY_ARE in savers and savers[AS_THEY_ARE].saving < WORTHWHILE:
        advice = "no saving was found" if safer else "keep the network’s own rules"
        return f"With the pumps as they are, {advice}. Scheduling saves {paying[0]}."
    if len(savers) == 2 and savers[WITH_DRIVES].saving - savers[AS_THEY_ARE].saving < WORTHWHILE:
        return f"Scheduling saves {paying[0]}. Variable-speed drives add nothing to that."
    return f"Scheduling saves {', and '.join(paying)}."


def _verdict_by_steps(savers: dict[str, Any]) -> str:
    """What the levels save, and what each later step makes of that."""
    best = savers[LEVELS_ALONE].saving
    sentences = [f"New trigger levels alone save {f'{best:.1%}' if best >= WORTHWHILE else 'nothing'}."]
    for name, subject in ((AS_THEY_ARE, "Hourly plans"), (WITH_DRIVES, "Variable-speed drives")):
        if name not in savers:
            continue
        if name == WITH_DRIVES and AS_THEY_ARE not in savers:
            subject = "Hourly plans with variable-speed drives"
        if (saving := savers[name].saving) < max(best, 0) + WORTHWHILE:
            sentences.append(f"{subject} add {'little' if round(saving - max(best, 0), 3) > 0 else 'nothing'}.")
        else:
            sentences.append(f"{subject} {'take that to' if best >= WORTHWHILE else 'save'} {saving:.1%}.")
            best = saving
    return " ".join(sentences)


def _steps(choices: Choices) -> list[Card]:
    """Each is held against the rules, and against the best of the steps before it."""
    cards, results, table = [], choices.results, trigger_table(choices.results)
    earlier: dict[int, Any] = {}
    for number, (name, (label, fix)) in enumerate(_STEPS.items(), start=1):
        label, row = f"{number}. {label}", choices.schedules.get(name)
        if row is None:
            cards.append(Card(label, "Not run", fix))
        elif name == LEVELS_ALONE and table and table.why_kept:
            cards.append(Card(label, "No gain", f"Keep the file’s own rules: {table.why_kept}.", row.controller))
        else:
            cards.append(_saving_card(label, row, choices.baseline, results))
            if math.isfinite(row.saving):
                cards[-1] = replace(cards[-1], added=_added(row, earlier, results))
                earlier[number] = row
    return cards


def _added(row: Any, earlier: dict[int, Any], results: Results) -> str:
    if not earlier:
        return ""
    number = max(reversed(earlier), key=lambda each: earlier[each].saving)
    if (points := round(100 * (row.saving - earlier[number].saving), 1)) <= 0:
        return f"Adds nothing to step {number}."
    yearly = _yearly(earlier[number].adjusted_cost_per_day - row.adjusted_cost_per_day, results)
    return f"Adds {points:.1f} percentage points to step {number}{yearly and f', or {yearly}'}."


def _stands_for_year(results: Results) -> bool:
    return results.study.days >= DAYS_A_YEAR or not results.details["dated_prices"]


def _yearly(daily: float, results: Results) -> str:
    """A few days say no more than three digits of a year, and nothing if the prices change with the date."""
    if not _stands_for_year(results):
        return ""
    return _money(float(f"{DAYS_A_YEAR * daily:.3g}"), results.details["currency"], 3) + " a year"


def _saving_card(label: str, row: Any, base: Any, results: Results) -> Card:
    if not math.isfinite(row.saving):
        return Card(label, "No saving", "It fails consumers more than the rules do.", row.controller, alarming=True)
    daily = abs(base.adjusted_cost_per_day - row.adjusted_cost_per_day)
    dearer = round(row.saving, 3) < 0
    amounts = [f"{_money(daily, results.details['currency'], 3)} a day", _yearly(daily, results)]
    note = f"{'Loses' if dearer else 'Saves'} {', '.join(filter(None, amounts))}"
    return Card(label, _less(row.saving), note, row.controller, alarming=dearer)


def _cost_card(lead: Any, currency: str) -> Card:
    cost = _money(lead.adjusted_cost_per_day, currency) + plus_minus(lead.adjusted_cost_per_day_ci95)
    return Card("Adjusted cost a day", cost, f"for {figure(lead.energy_kwh_per_day)} kWh", lead.controller)


def _basis(choices: Choices) -> str:
    days, currency = choices.results.study.days, choices.results.details["currency"]
    text = f"Savings are simulated, against rules: {OWN_RULES.description}. " + (
        "" if currency else "Amounts are in the prices’ currency. "
    )
    if not _stands_for_year(choices.results):
        text += (
            "The prices change with the date, so these days do not stand for a year. For that, use wdn-rmpc assess. "
        )
    elif days < DAYS_A_YEAR:
        text += f"A year is scaled up from {days} day{'s' * (days > 1)}. "
    return (text + ("What drives cost to buy is not counted." if choices.with_drives else "")).strip()


def _outside(row: Any) -> str:
    sides = {"below": row.hours_below, "above": row.hours_above}
    spells = " and ".join(f"{side} its band in {_hours(hours)}" for side, hours in sides.items() if hours)
    return spells + (f", by up to {row.worst_violation_m:.3f} m" if row.worst_violation_m else "")


def _bands(choices: Choices) -> str:
    broken = [f"{name}, a tank is {_outside(row)}." for name, row in choices.schedules.items() if row.violation_hours]
    return " ".join(broken) or "Every tank stays in its band."


def _share_of_possible(results: Results, lead: Any) -> str:
    """Knowing the future sets a yardstick only for the same drives."""
    rows = results.summary[results.summary.scenario == lead.scenario].itertuples()
    best = next((row for row in rows if (kind := find_kind(row.controller)) and kind.knows_future), None)
    same_drives = lead.controller != WITHOUT_DRIVES.name or all(
        station.is_fixed for station in results.outline.stations
    )
    if not (
        best and same_drives and best.controller != lead.controller and best.saving >= WORTHWHILE and lead.saving > 0
    ):
        return ""
    share = "all" if lead.saving >= best.saving else f"{lead.saving / best.saving:.0%}"
    return (
        f"{lead.controller} takes {share} of the {best.saving:.1%} that {best.controller} saves by knowing the future."
    )


def _handed_back(results: Results, row: Any) -> str:
    runs = {(run["scenario"], run["controller"]): run for run in results.details["runs"]}
    if not (reasons := runs[row.scenario, row.controller]["handed_back"]):
        return ""
    return (
        f"{row.controller} left {count(row.handed_back_hours)} of {count(results.study.hours)} hours to the network’s "
        f"own rules, {'mostly ' * (len(reasons) > 1)}because {max(reasons, key=reasons.get)}."
    )


def _parts(lead: Any, base: Any) -> dict[str, float]:
    parts = {
        ("Less energy", "More energy"): lead.saving_from_energy,
        ("Cheaper hours", "Dearer hours"): lead.saving_from_hours,
    }
    if base.demand_charge_per_day or lead.demand_charge_per_day:
        parts["Lower peak", "Higher peak"] = lead.saving_from_peak
    if math.isfinite(from_sources := getattr(lead, "saving_from_sources", math.nan)):  # only where water has a price
        parts["Cheaper water", "Dearer water"] = from_sources
    return {names[round(share, 3) < 0]: share for names, share in parts.items()}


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
        "a pump ran during its outage": getattr(lead, "outage_violation_hours", 0),  # only where a study sets these
        "a source gave more than it may": getattr(lead, "source_violation_hours", 0),
    }
    found = [f"{text} in {_hours(hours)}" for text, hours in faults.items() if hours > 0]
    if (missed := getattr(lead, "missed_targets", 0)) > 0:
        found.append(f"{count(missed)} of the tanks’ target levels {'was' if missed == 1 else 'were'} missed")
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
    return f"In {where} {others[0].controller} {cost}{kept}."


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
    return f"{abs(saving):.1%} {'less' if round(saving, 3) >= 0 else 'more'}"


def _money(amount: float, currency: str, digits: int = 4) -> str:
    return f"{figure(amount, digits)} {currency}".strip()


def _hours(hours: float) -> str:
    return f"{count(hours)} hour{'s' * (hours != 1)}"
