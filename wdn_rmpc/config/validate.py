"""Refuse settings that would have no effect together, and problems too large to solve."""

from collections.abc import Iterable

from wdn_rmpc.config.schema import Scenario, Study
from wdn_rmpc.config.section import Section
from wdn_rmpc.control.registry import find_kind
from wdn_rmpc.errors import InputError

MAX_RUN_HOURS = 20_000_000  # over all scenarios, seeds and controllers
MAX_PROBLEM_SIZE = 3e8  # about 8 bytes each
_NETWORK_ONLY = (
    "model",
    "band",
    "pressure",
    "stations",
    "tanks",
    "identification",
    "valves",
    "sources",
    "outages",
    "end_levels",
)


def check_settings(study: Study) -> None:
    def refuse(key: str, why: str) -> None:
        raise InputError(f"{study.source}: {key} {why}.")

    of_demand = set() if study.demand.file else _changed(study.demand) - {"error"}
    for table, keys in (("prices", study.prices.keys_without_file), ("demand", of_demand)):
        if keys:
            refuse(f"{table}.{min(keys)}", f"describes a file, and none is given. Add --{table} FILE")
    if study.linear:
        unused = [key for key in _NETWORK_ONLY if key in _changed(study)]
        unused += ["pumps"] if _changed(study.pumps) - {"ideal"} else []
        unused += [f"demand.{key}" for key in _changed(study.demand) - {"error"}]
        unused += [f"prices.{key}" for key in _changed(study.prices) & {"demand_charge_per_kw", "billing_days"}]
        unused += [f"scenarios.{key}" for each in study.scenarios for key in _changed(each) - {"name", "generators"}]
        if unused:
            refuse(unused[0], "applies to a network, not to a linear model. Remove it")
    elif any(scenario.generators for scenario in study.scenarios):
        refuse(
            "scenarios.generators",
            'applies to a linear model. For a network, use demand = "high" or the like',
        )
    for scenario in study.scenarios:
        if scenario.demand != "random" and not study.demand.error:
            refuse(f"scenario {scenario.name}:", f'demand = "{scenario.demand}" needs a demand error above 0')
        if _misses_burst(scenario, study.hours):
            refuse(
                f"scenario {scenario.name}:",
                f"its burst needs a burst_lps, and a burst_hour below {study.hours}",
            )
    hours = study.hours * len(study.seeds) * len(study.scenarios) * len(study.controller_names)
    if hours > MAX_RUN_HOURS:
        refuse("the runs", f"add up to {hours:,} hours; the limit is {MAX_RUN_HOURS:,}. Use fewer days or seeds")


def check_size(study: Study, states: int, stations: int, controllers: Iterable[str]) -> None:
    n, m, N = states, stations, study.horizon_hours
    for name in controllers:
        if (kind := find_kind(name)) and study.network and (kind.on_hydraulics or kind.is_local):
            continue
        disturbed = kind.disturbed_hours(study.tuning) if kind else 0
        size = 2 * N * disturbed * n * (n + 2 * m) * (n + m) + 2 * (N * (n + 2 * m)) ** 2
        if size > MAX_PROBLEM_SIZE:
            raise InputError(
                f"{study.source}: with {n} states, {m} stations and a horizon of {N} hours, the problem of {name} "
                f"has size {size:.1e}; the limit is {MAX_PROBLEM_SIZE:.0e}. Shorten horizon_hours, or control "
                "fewer stations."
            )


def _changed(section: Section) -> set[str]:
    return set(section.model_dump(exclude_defaults=True))


def _misses_burst(scenario: Scenario, hours: int) -> bool:
    if scenario.burst_lps:
        return scenario.burst_hour >= hours
    return any(key.startswith("burst") for key in _changed(scenario))
