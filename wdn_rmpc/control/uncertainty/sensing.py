"""Check the readings against the surrogate's last prediction."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.readings import Checked, Prediction, check, unchecked
from wdn_rmpc.control.state import ControllerState, Sensor
from wdn_rmpc.control.uncertainty.sets import DisturbanceSet
from wdn_rmpc.model.exchange import Lag
from wdn_rmpc.model.surrogate import Model

MOST_DOUBT = 0.3  # of the shallowest tank, on either side
WITHOUT_WALLS = 5  # depths beyond its limits that a level is followed to


def planned_from_m(sensors: Sequence[Sensor]) -> Array:
    """The surrogate is rough, so a possible jump is more often its own error than the gauge's."""
    return np.array([sensor.level_m + sensor.jump_m * (sensor.fault == "jump") for sensor in sensors])


def observe(
    model: Model, state: ControllerState, readings_m: Array, lag: Lag | None = None
) -> tuple[Checked, ControllerState]:
    """The levels to go by, and the state with the disturbance that they reveal."""
    if state.expected_m is None or not state.sensors:
        checked, states_m = unchecked(readings_m, lag), model.storage.state(readings_m)
    else:
        checked = check(readings_m, _predictions(model, state), state.sensors, lag)
        states_m = model.storage.state(checked.levels_m)
        for tank, sensor, was in zip(model.storage.tanks, checked.sensors, state.sensors, strict=True):
            if tank.state is not None and (sensor.fault or was.fault):
                states_m[tank.state] = state.expected_m[tank.state]
    return checked, state.observed(states_m).model_copy(update={"sensors": checked.sensors})


def widened(disturbances: DisturbanceSet, checked: Checked, model: Model) -> DisturbanceSet:
    """With room for where the levels may truly be, but never so much that the expected level has none."""
    if not (checked.doubted.any() or checked.doubt_m.any()):
        return disturbances
    storage, margin_m = model.storage, disturbances.margin_m.copy()
    from_m, sides = planned_from_m(checked.sensors), np.array([[-1], [1]])
    stories_m = checked.levels_m + sides * checked.doubt_m
    if (jumped := from_m != checked.levels_m).any():
        stories_m[:, jumped] = np.sort([from_m, checked.levels_m], axis=0)[:, jumped]
    first_m, later_m = (
        np.abs(storage.state(each) - storage.state(from_m)) for each in (stories_m, from_m + sides * checked.lasting_m)
    )
    most_m = MOST_DOUBT * min(tank.top_m - tank.bottom_m for tank in storage.tanks if tank.state is not None)
    margin_m[:, 0] += first_m.clip(max=most_m)
    margin_m[:, 1:] += later_m.clip(max=most_m)[:, None]
    stricter = disturbances.stricter and widened(disturbances.stricter, checked, model)
    return replace(disturbances, margin_m=margin_m, stricter=stricter)


def _predictions(model: Model, state: ControllerState) -> list[Prediction]:
    """A tank moves with its state. Of one that is in none, the model knows only that it holds water."""
    storage, before_m = model.storage, planned_from_m(state.sensors)
    rise_m = np.array(state.expected_m) - storage.state(before_m)
    box_m = model.box_m(state.bounds_lps[-1], before_m)
    fastest_m = np.abs(model.dynamics.flow) @ model.max_flow_lps + np.abs(rise_m)
    predictions = []
    for tank, sensor in zip(storage.tanks, state.sensors, strict=True):
        level_m = sensor.level_m
        depth_m, bottom_m, top_m = tank.top_m - tank.bottom_m, tank.bottom_m, tank.top_m
        if not model.fingerprint:  # a linear model has limits, and no walls
            bottom_m, top_m = bottom_m - WITHOUT_WALLS * depth_m, top_m + WITHOUT_WALLS * depth_m
        bound_m, most_m = depth_m, depth_m
        if tank.state is not None:
            level_m = float(tank.level_m(tank.volume_equivalent(np.array(level_m)) + rise_m[tank.state]))
            bound_m, most_m = box_m[tank.state] + (max(tank.offset_m) - min(tank.offset_m)), fastest_m[tank.state]
        predictions.append(Prediction(level_m, float(bound_m), float(most_m), bottom_m, top_m, hours=1.0))
    return predictions
