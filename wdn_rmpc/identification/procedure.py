"""Identification from end to end: excite, fit, close the loop, fit again, bound the error, validate.

Random flows give the states and a first fit. A week under `ctmpc1`, at random prices and with noise on its flows,
brings the fit nearer to real operation. A second such run gives the final fit, whose largest error is the bound.
The printed R² and the share of hours inside the bound come from a last week that no fit uses.

Hours with a full or empty tank stay out, since EPANET closes links then. Where they are most of the hours, each zone is
fitted on those in which its own tanks were clear, and the others count for a hundredth.
"""

from collections.abc import Callable

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.identification.dynamics import fit_dynamics
from wdn_rmpc.identification.excite import DEMAND_ERROR, closed_loop, random_flows
from wdn_rmpc.identification.pressure import fit_pressures
from wdn_rmpc.identification.regression import Sample
from wdn_rmpc.identification.states import find_states, usable, with_offsets
from wdn_rmpc.identification.stations import fit_station
from wdn_rmpc.identification.steps import check_caps
from wdn_rmpc.identification.zones import Zones
from wdn_rmpc.model.exchange import Controller
from wdn_rmpc.model.storage import Storage
from wdn_rmpc.model.surrogate import Errors, Fit, Model, explained
from wdn_rmpc.model.switching import stepped_flows
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.outline import outline_of
from wdn_rmpc.plants.record import Record

DITHER = 0.1
EXCITATION_WEIGHT = 0.1  # of an hour of random flows, beside an hour of closed loop
FEWEST_HOURS = 48


def hours_needed(days: int) -> int:
    return 24 * 2 * (days + days // 2)


def explore(
    controlled: ControlledNetwork, days: int, seed: int, tick: Callable[[], None] = lambda: None
) -> tuple[Record, Storage]:
    """The first stage alone, which settles the states."""
    if not controlled.stations:
        raise InputError(
            f"{controlled.network.name}: no station fills a tank and can run or rest at any time, as the surrogate "
            "needs. To try one all the same, set control = true under [stations.NAME]."
        )
    record = random_flows(controlled, 24 * days, np.random.default_rng([seed, 0]), tick)
    check_caps(controlled, record)
    return record, find_states(controlled, record)


def identify_network(
    controlled: ControlledNetwork,
    controller_for: Callable[[Model], Controller],
    days: int,
    seed: int,
    tick: Callable[[], None] = lambda: None,
) -> Model:
    """Random flows and the main closed loop take `days` each; a first loop and validation half as many.

    `tick` is called every hour.
    """
    rng = np.random.default_rng([seed, 1])

    def operate(model: Model, days: int, dither: float) -> Record:
        return closed_loop(controlled, model, controller_for(model), 24 * days, dither, rng, tick)

    excited, storage = explore(controlled, days, seed, tick)
    fits = usable(storage, excited)
    if fits.sum() < FEWEST_HOURS:
        raise InputError(
            f"{controlled.network.name}: in all but {fits.sum()} of {len(fits)} trial hours EPANET found no sound "
            "solution, which leaves too few to fit. In the study file, set control = false for stations that "
            "can run dry, or raise [identification] days."
        )
    first = _fitted(controlled, Sample(excited, storage, np.ones(len(excited)))[fits])
    # Random flows err more than operation does, so their largest error would leave no room to operate in.
    first = first.model_copy(
        update={"error_m": np.quantile(np.abs(model_errors(first, excited[fits], False)), 0.9, axis=0)}
    )

    early = operate(first, days // 2, DITHER)
    second = _bounded(_refitted(controlled, storage, excited, early), early, 0.98)
    late = operate(second, days, DITHER)
    refitted = _bounded(_refitted(controlled, storage, excited, early + late), late)
    model = min(refitted, _bounded(first, late), key=lambda model: model.error_m @ storage.area_m2)

    used = usable(storage, excited + early + late) if model is refitted else fits
    return _validated(controlled, model, operate(model, days // 2, 0.0), used, model is refitted)


def model_errors(model: Model, record: Record, as_asked: bool = True) -> Array:
    """One-hour errors at the true demand. `as_asked` also counts what the stations failed to deliver."""
    x, u = model.storage.state(record.before_m), record.flow_lps
    if as_asked:
        duty = {i: record.duty[:, i, : len(s.steps.names)] for i, s in enumerate(model.stations) if s.steps}
        u = stepped_flows(model, duty, x, record.request_lps, record.hour, record.demand_lps)
    predicted = model.storage.reachable(model.dynamics(x, u, record.hour, record.demand_lps))
    return model.storage.state(record.levels_m) - predicted


def _refitted(controlled: ControlledNetwork, storage: Storage, excited: Record, operated: Record) -> Model:
    weight = np.repeat([EXCITATION_WEIGHT, 1], [len(excited), len(operated)])
    every = excited + operated
    return _fitted(controlled, Sample(every, with_offsets(storage, operated), weight)[usable(storage, every)])


def _fitted(controlled: ControlledNetwork, sample: Sample) -> Model:
    network, record, zones = controlled.network, sample.record, Zones(controlled, sample.storage)
    stations = range(len(controlled.stations))
    return Model(
        **outline_of(controlled).model_dump(exclude={"storage", "stations", "other_peak_kw"}),
        storage=sample.storage,
        stations=[fit_station(controlled, sample.around(zones.of_station(i)), i) for i in stations],
        dynamics=fit_dynamics(network, sample, zones),
        error_m=np.zeros(len(sample.storage.area_m2)),
        other_peak_kw=float((record.peak_kw - record.station_peak_kw.sum(axis=1)).max().clip(0)),
        pressures=fit_pressures(controlled, sample),
    )


def _bounded(model: Model, record: Record, share: float = 1.0) -> Model:
    """E_m = diag(max_j |w_m^(i,j)|), as in the paper's section II-A: each state's largest error."""
    record = record[record.balanced | ~record.balanced.any()]
    errors, filling = model_errors(model, record), model.storage.filling(record.before_m)
    usual = ~filling | filling.all()

    def seen(hours: Array) -> Errors | None:
        return Errors(hour=record.hour[hours], error_m=errors[hours].round(6)) if hours.any() else None

    bound = np.quantile(np.abs(errors[usual]), share, axis=0)
    return model.model_copy(update={"error_m": bound, "errors": seen(usual), "filling_errors": seen(~usual)})


def _validated(controlled: ControlledNetwork, model: Model, record: Record, used: Array, refitted: bool) -> Model:
    x, errors = model.storage.state(record.before_m), model_errors(model, record)
    actual = model.storage.state(record.levels_m) - x
    surprise = np.outer(record.demand_lps - model.forecast_lps(record.hour), model.dynamics.demand)
    inside = np.abs(errors + surprise) <= model.box_m(DEMAND_ERROR * model.demand_lps.max(), record.before_m)
    power = model.power_kw(x, record.flow_lps, record.hour, record.demand_lps)
    fit = Fit(
        fitted_hours=int(used.sum()),
        left_out_hours=int((~used).sum()),
        refitted=refitted,
        predicted_m=(actual - errors).round(5),
        actual_m=actual.round(5),
        inside_share=float(inside.all(axis=1).mean()),
        power_r2=explained(controlled.by_station(record.pump_kwh), power),
    )
    return model.model_copy(update={"fit": fit})
