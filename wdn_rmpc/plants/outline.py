"""A network's outline, which takes no trials and no fit."""

from pathlib import Path

import numpy as np

from wdn_rmpc.model.storage import Storage, TankModel
from wdn_rmpc.model.surrogate import Outline, StationOutline
from wdn_rmpc.network.conditions import Conditions
from wdn_rmpc.network.elements import Tank
from wdn_rmpc.plants.controlled_network import ControlledNetwork


def outline_of(controlled: ControlledNetwork) -> Outline:
    """Each tank that a controlled station fills or draws on is a state, unless it rides full."""
    network, baseline = controlled.network, controlled.baseline
    reached = {tank for s in controlled.stations for tank in (*s.fills, *s.feeds, *s.draws_on, *dict(s.cut_outs_m))}
    steered = sorted(
        {tank for tank in reached if not baseline.rides_full[tank]} or reached or range(len(network.tanks))
    )
    state = {tank: number for number, tank in enumerate(steered)}
    stations = []
    for station, drive in zip(controlled.stations, controlled.limits.drives, strict=True):
        duty_lps = min(controlled.ratings.duty_lps[network.places(stage.pumps)].sum() for stage in station.stages)
        stations.append(StationOutline(name=station.name, drive=drive.description, max_flow_lps=duty_lps))
    others = network.places(pump for station in controlled.others for pump in station.pumps)
    return Outline(
        network=Path(network.name).name,
        fingerprint=network.fingerprint,
        options=network.options,
        ideal_pumps=controlled.ideal,
        clock_hour=network.clock_hour,
        storage=Storage(tanks=[tank_model(tank, state.get(i)) for i, tank in enumerate(network.tanks)]),
        stations=stations,
        demand_lps=Conditions(network.period_h).demand_lps(network),
        other_peak_kw=baseline.week.pump_kwh[:, others].sum(axis=1).max(),
    )


def tank_model(tank: Tank, state: int | None, stays_full: bool = False) -> TankModel:
    level, volume = tank.shape.T
    straight = tank.bottom_m + (volume - tank.volume_m3(tank.bottom_m)) / tank.area_m2
    curve = None if np.allclose(level, straight) else np.column_stack([level, straight])
    return TankModel(
        name=tank.name,
        bottom_m=tank.bottom_m,
        top_m=tank.top_m,
        area_m2=tank.area_m2,
        state=state,
        full_above_m=tank.filled_to(0.98) if stays_full and state is None else None,
        curve=curve,
    )
