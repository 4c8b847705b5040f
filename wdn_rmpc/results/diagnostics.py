"""What a user should know about a study, in an engineer's words."""

from pathlib import Path

import numpy as np
import pandas as pd

from wdn_rmpc.arrays import Array
from wdn_rmpc.config.schema import Scenario, Study
from wdn_rmpc.model.limits import LEVEL_TOLERANCE_M, Limits
from wdn_rmpc.model.storage import Storage
from wdn_rmpc.model.surrogate import Model, Outline
from wdn_rmpc.network.stations import describe, destination
from wdn_rmpc.plants.capacity import starved_tanks
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.results.operation import changes_to_the_file, orders_and_sources, pressure_limits, pump_assumptions, some
from wdn_rmpc.results.safeguards import of_the_file
from wdn_rmpc.setup.opened import Setup

POOR_FIT_R2 = 0.9
FEW_INSIDE = 0.97
MUCH_OLDER, MUCH_OLDER_H = 1.25, 12.0  # water that is older than under `rules` by both this factor and these hours


def structure(controlled: ControlledNetwork, storage: Storage | None) -> list[str]:
    """What was found in the network. `storage` is the surrogate's, if there is one."""
    network, tanks = controlled.network, controlled.network.tanks
    notes = [
        f"Station {station.name}: {describe(network, station)}; {drive.description}; {destination(network, station)}."
        for station, drive in zip(controlled.stations, controlled.limits.drives, strict=True)
    ] + _left_alone(controlled)
    if full := [tank.name for tank, top in zip(tanks, controlled.limits.max_level_m, strict=True) if top == np.inf]:
        notes.append(f"No upper limit, as they ride full on their inlet valves: {some(full)}.")
    if storage and (passed_over := controlled.for_surrogate().passed_over):
        notes.append(
            f"Controllers on the surrogate also leave these to their own rules: {some(list(passed_over))}. They take "
            "only a few stations, each of which fills a tank and can run or rest at any time."
        )
    if storage and (merged := [name for name in storage.state_names if name not in storage.names]):
        notes.append(f"Tanks that move together, and share one state: {some(merged)}.")
    if storage and (loose := [tank.name for tank in storage.tanks if tank.state is None]):
        notes.append(f"The surrogate's stations cannot steer {some(loose)}: reported and scored, but not planned for.")
    return notes + changes_to_the_file(controlled)


def _left_alone(controlled: ControlledNetwork) -> list[str]:
    if not controlled.others:
        return []
    spend = controlled.baseline.spend()
    shares = dict(zip((s.name for s in controlled.baseline.stations), spend / max(spend.sum(), 1e-9), strict=True))
    share = sum(shares[station.name] for station in controlled.stations)
    text = f"{len(controlled.stations)} of {len(shares)} stations are controlled, with {share:.0%} of the spending."
    for has_tank, why in ((False, ", as their water reaches no tank"), (True, "")):
        names = [s.name for s in controlled.others if bool(s.fills or s.feeds) == has_tank]
        names = [f"{name} ({shares[name]:.0%})" for name in sorted(names, key=lambda name: -shares[name])]
        text += f" These keep their own rules{why}: {some(names)}." if names else ""
    return [text]


def shortage(controlled: ControlledNetwork | None) -> list[str]:
    """Known before anything is fitted or run."""
    if not (controlled and (starved := starved_tanks(controlled))):
        return []
    return [
        "The pumps cannot meet the demand: in a week with all of them flat out, the water in "
        f"{some([controlled.network.tanks[i].name for i in starved])} still runs down. No controller can mend that. "
        "Allow a higher max_speed, or check the file's demands and pumps."
    ]


def cautions(controlled: ControlledNetwork | None, model: Outline, limits: Limits, demand_error: float) -> list[str]:
    """What may spoil the results, and what to do about it."""
    notes = of_the_file(controlled) if controlled else []
    if controlled and not controlled.baseline.works:
        notes.append(
            "The file has no working operation of its own, so `rules` is no baseline and no saving is claimed."
        )
    elif controlled and (dry := controlled.baseline.week.dry.any(axis=0)).any():
        notes.append(
            f"Under the file's own operation these tanks run dry: {some(np.array(model.tanks)[dry].tolist())}."
        )
    return notes + (_of_surrogate(controlled, model, limits, demand_error) if isinstance(model, Model) else [])


def _of_surrogate(controlled: ControlledNetwork | None, model: Model, limits: Limits, demand_error: float) -> list[str]:
    notes, names = [], model.storage.state_names
    if controlled and model.ideal_pumps != controlled.ideal:
        notes.append(
            f"The model was made for {'ideal' if model.ideal_pumps else 'real'} pumps, so its schedules may not be the "
            "cheapest. Make a new one with `wdn-rmpc identify`."
        )
    if fit := model.fit:
        notes += [
            f"The model explains only {max(r2, 0):.0%} of how tank {name} moves (typical error {rmse:.2f} m an hour). "
            "A valve or a pump with its own rules probably acts on it; control that station too, or widen the band."
            for name, r2, rmse in zip(names, fit.r2, fit.rmse_m, strict=True)
            if r2 < POOR_FIT_R2 and rmse > 0.01
        ]
        notes += [
            f"The model explains only {max(r2, 0):.0%} of station {name}'s power, "
            "so its schedule may not be the cheapest."
            for name, r2 in zip(model.station_names, fit.power_r2, strict=True)
            if r2 < POOR_FIT_R2
        ]
        if fit.inside_share < FEW_INSIDE:
            notes.append(
                f"Only {fit.inside_share:.0%} of the validation hours were inside the bounds. "
                "Raise [identification] days."
            )
    low, high = model.storage.band(limits)
    box = model.box_m(demand_error * model.demand_lps.max())
    notes += [
        f"Tank {name} can be {error:.2f} m off within an hour, and its band is {width:.2f} m wide: that leaves no "
        "room, so the surrogate cannot guarantee it. Widen the band, or lower the demand error."
        for name, error, width in zip(names, box, high - low, strict=True)
        if 2 * error >= width
    ]
    if short := _short_of_water(model, low):
        notes.append(
            f"By the model, even flat out the pumps cannot hold {some(short)} in the band. "
            "Lower the band, or allow a higher speed."
        )
    return notes


def of_runs(summary: pd.DataFrame) -> list[str]:
    """What went wrong inside the runs."""
    faults = {
        "dry_hours": "A tank ran dry, for this many hours",
        "unmet_demand_m3": "Consumers did not get all the water that they asked for; unmet demand, in m³",
        "phantom_m3": "EPANET let an empty tank supply water that it did not hold, in m³",
        "spilled_m3": "Water went into a full tank and was lost, in m³",
        "unbalanced_hours": "EPANET could not balance a step, which is left out of the totals, in this many hours",
        "impossible_hours": "EPANET gave a pump an impossible power, which is not billed, in this many hours",
        "outage_violation_hours": "A pump ran during its outage, in this many hours",
        "missed_targets": "A tank was below its target or its end level, this many times",
        "source_violation_hours": "A source was drawn beyond its limits, in this many hours",
        "solver_failures": "Every solver failed, so the last good policy was applied, in this many hours",
    }
    runs = summary.controller if summary.scenario.nunique() == 1 else summary.scenario + "/" + summary.controller
    return [
        f"{text}: {some([f'{run} {value:,.0f}' for run, value in zip(runs, summary[key], strict=True) if value])}."
        for key, text in faults.items()
        if key in summary and summary[key].any()  # earlier releases wrote fewer columns
    ] + _standing_water(summary, runs)


def _standing_water(summary: pd.DataFrame, runs: pd.Series) -> list[str]:
    if "max_water_age_h" not in summary:
        return []
    ruled_h = summary.scenario.map(summary[summary.baseline].set_index("scenario").max_water_age_h)
    older = [
        f"{run} {age_h:.0f} h against {base_h:.0f} h"
        for run, age_h, base_h in zip(runs, summary.max_water_age_h, ruled_h, strict=True)
        if age_h > max(MUCH_OLDER * base_h, base_h + MUCH_OLDER_H)
    ]
    advice = "Check the disinfectant's residual, or lower the tanks' band so that they hold less."
    return [f"The water age at consumers is much higher than under `rules`: {some(older)}. {advice}"] * bool(older)


def assumptions(setup: Setup) -> list[str]:
    study, controlled, limits = setup.study, setup.controlled, setup.limits
    notes = [f"Prices: {setup.forecaster.tariff.description}.", f"Demand: {setup.forecaster.demand_note}."]
    if setup.forecaster.tariff.start:
        clock = controlled.network.clock_hour if controlled else 0
        notes.append(
            f"The run starts on {setup.forecaster.tariff.start} at {int(clock):02}:{round(clock % 1 * 60):02}, "
            "the network's clock time."
        )
    if published_at := setup.forecaster.tariff.published_at:
        notes.append(f"Controllers see tomorrow's prices from {published_at}; until then, today's stand in for them.")
    if limits.charge_per_kw_day:
        days = study.prices.billing_days or study.days
        notes.append(
            f"The bill holds a charge of {limits.charge_per_kw_day * days:g} per kW of peak, every {days} days."
        )
    elif controlled and controlled.network.demand_charge_per_kw and study.prices.demand_charge_per_kw is None:
        notes.append("The network's demand charge is left out with its tariff. Set demand_charge_per_kw to have one.")
    if study.block_days and study.block_days < study.days:
        notes.append(f"Every {study.block_days} days the tanks start again from their initial levels.")
    return notes + (_limits_asked(study, controlled) + _outside_at_start(controlled) if controlled else [])


def price_notice(setup: Setup) -> str:
    """What a reader has to know about the prices before trusting any cost."""
    tariff = setup.forecaster.tariff
    if not setup.controlled:
        return ""
    if tariff.is_sample:
        return "No prices were given, so these costs are at a sample day’s prices. Give your own with --prices."
    if tariff.is_flat:
        return "The price is the same in every hour, so there are no cheaper hours to move to."
    return ""


def of_scenarios(study: Study) -> list[str]:
    """What each scenario does to the plant. A lone scenario with no twist needs no word."""
    notes = [f"Scenario {each.name}: {'; '.join(_twists(study, each)) or 'as above'}." for each in study.scenarios]
    return notes if len(notes) > 1 or _twists(study, study.scenarios[0]) else []


def _limits_asked(study: Study, controlled: ControlledNetwork) -> list[str]:
    """Beside the band."""
    limits, notes = controlled.limits, pump_assumptions(study, controlled) + pressure_limits(controlled)
    if limits.max_total_kw < np.inf:
        notes.append(f"All pumps together may draw up to {limits.max_total_kw:g} kW.")
    return notes + orders_and_sources(study, controlled)


def _outside_at_start(controlled: ControlledNetwork) -> list[str]:
    tanks = controlled.network.tanks
    outside = controlled.limits.outside_m(np.array([tank.initial_m for tank in tanks])) > LEVEL_TOLERANCE_M
    names = [tank.name for tank, out in zip(tanks, outside, strict=True) if out]
    text = f"The file starts these tanks outside the band, so the first hours may be violations: {some(names)}."
    return [text] * bool(names)


def _twists(study: Study, scenario: Scenario) -> list[str]:
    error, node = f"{study.demand.error:.0%}", scenario.burst_node or "with the most demand"
    ranges = ", ".join(f"{low:g}" if low == high else f"{low:g} to {high:g}" for low, high in scenario.generators or [])
    twists = {
        f"the plant is {Path(scenario.plant or '').name}, which no controller sees": scenario.plant,
        f"each zone's demand has its own error, of up to {error} of the peak, which lasts for hours": scenario.demand
        == "zonal",
        f"demand is {error} {scenario.demand} throughout": scenario.demand in ("high", "low"),
        f"demand is {error} high in one half of the network and low in the other": scenario.demand == "uneven",
        f"a burst of {scenario.burst_lps:g} L/s at the node {node}, for {scenario.burst_hours} h from hour "
        f"{scenario.burst_hour}": scenario.burst_lps,
        f"pipes have aged by {scenario.pipe_ageing:.0%}": scenario.pipe_ageing,
        f"pumps are worn by {scenario.pump_wear:.0%}": scenario.pump_wear,
        f"the plant's roughness and demands differ from the file's by up to {scenario.calibration_error:.0%}, and its "
        "pumps' heads by a fifth of that": scenario.calibration_error,
        f"levels and pressures are read with a noise of {scenario.sensor_noise_m:g} m": scenario.sensor_noise_m,
        f"flows and power are read with a noise of {100 * scenario.sensor_noise_share:g}%": scenario.sensor_noise_share,
        f"{100 * scenario.sensor_faults:g}% of the readings are missing, zero or wild": scenario.sensor_faults,
        f"the tanks' disturbances, as shares of their bounds, are {ranges}": ranges,
    }
    return [text for text, applies in twists.items() if applies]


def _short_of_water(model: Model, low_m: Array) -> list[str]:
    """The states that still fall over a whole period when every tank is at its lower limit and the best is done."""
    from scipy.optimize import linprog  # slow to import, and a plan has no use for it

    hours = np.arange(len(model.demand_lps))
    n, m = model.dynamics.flow.shape
    # Variables: steady states at or above the limit, mean flows, and each state's shortfall in m/h.
    steady = np.hstack([np.eye(n) - model.dynamics.state, -model.dynamics.flow, -np.eye(n)])
    drift = model.dynamics.offset(hours, model.demand_lps).mean(axis=0)
    bounds = [(low, None) for low in low_m] + [(0, most) for most in model.max_flow_lps] + [(0, None)] * n
    result = linprog(np.concatenate([np.zeros(n + m), model.storage.area_m2]), steady, drift, bounds=bounds)
    short_lps = result.x[n + m :] * model.storage.area_m2 / 3.6 if result.success else np.zeros(n)
    return [
        name
        for name, lps in zip(model.storage.state_names, short_lps, strict=True)
        if lps > 0.005 * model.demand_lps.mean()
    ]
