"""Which tanks the model follows, and which of them move as one."""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.model.storage import Storage
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.plants.outline import tank_model
from wdn_rmpc.plants.record import Record

TOGETHER = 0.05  # tanks whose levels part by less than this share of their bands move as one
STAYS_FULL = 0.9  # of the hours
ENOUGH_CLEAR = 0.5  # of the hours


def find_states(controlled: ControlledNetwork, record: Record) -> Storage:
    tanks, limits = controlled.network.tanks, controlled.limits
    filled = {tank for station in controlled.stations for tank in station.fills}
    drained = {tank for station in controlled.stations for tank, _ in station.cut_outs_m} - filled
    # A tank that stays full whatever the pumps do has a level that they cannot steer.
    stuck = (record.full.mean(axis=0) > 0.5) & controlled.baseline.rides_full | out_of_reach(controlled)
    steered = [i for i in range(len(tanks)) if controlled.states.get(i, i in drained or (i in filled and not stuck[i]))]
    steered = steered or sorted(filled - set(controlled.states))
    if not steered:
        raise InputError(
            f"{controlled.network.name}: no controlled station can steer a tank, so there is nothing to schedule. "
            "Control other stations, or set steer = true for a tank."
        )
    levels = Storage(tanks=[tank_model(tank, 0) for tank in tanks]).volume_equivalent(record.levels_m)
    room = np.minimum(limits.max_level_m, [tank.top_m for tank in tanks]) - limits.min_level_m

    def together(i: int, j: int) -> bool:
        if i in controlled.states or j in controlled.states:
            return controlled.states.get(i) == controlled.states.get(j)
        connected = any(i in station.fills and j in station.fills for station in controlled.stations)
        return connected and np.ptp(levels[:, i] - levels[:, j]) < 2 * TOGETHER * min(room[i], room[j])

    groups: list[list[int]] = []
    for i in steered:
        if group := next((group for group in groups if all(together(i, j) for j in group)), None):
            group.append(i)
        else:
            groups.append([i])
    state = {tank: number for number, group in enumerate(groups) for tank in group}
    vessels = [tank_model(tank, state.get(i), record.full[:, i].mean() > STAYS_FULL) for i, tank in enumerate(tanks)]
    vessels = [vessel.model_copy(update={"overruns": i in drained}) for i, vessel in enumerate(vessels)]
    return with_offsets(Storage(tanks=vessels), record)


def out_of_reach(controlled: ControlledNetwork) -> Array:
    """The tanks that lie empty under the file's own operation, though their stations hold other tanks.

    They stand too high or too far away, and to chase them would only overfill the rest.
    """
    empty = controlled.baseline.week.dry.mean(axis=0)
    hopeless = empty > 0.5
    for station in controlled.stations:
        if (empty[list(station.fills)] > 0.1).all():
            hopeless[list(station.fills)] = False
    return hopeless & [not controlled.states.get(i) for i in range(len(empty))]


def with_offsets(storage: Storage, record: Record) -> Storage:
    """Note how far each tank strays from its state, so that the state's band keeps the tank in its own."""
    own, shared = storage.volume_equivalent(record.levels_m), storage.state(record.levels_m)
    tanks = []
    for i, tank in enumerate(storage.tanks):
        apart = np.zeros(1) if tank.state is None else (own[:, i] - shared[:, tank.state]).round(9)
        tanks.append(tank.model_copy(update={"offset_m": (float(apart.min()), float(apart.max()))}))
    return Storage(tanks=tanks)


def usable(storage: Storage, record: Record) -> Array:
    """The hours to fit. At a full or empty tank EPANET closes links, which a linear model cannot describe.

    Where such hours are the most, they stay in, and each fit discounts those of its own zone (`Sample.around`).
    """
    clear = record.balanced & ~at_limit(storage, record).any(axis=1) & ~storage.filling(record.before_m)
    return clear if clear.mean() >= ENOUGH_CLEAR else record.balanced


def at_limit(storage: Storage, record: Record) -> Array:
    """For each hour and state, whether one of its tanks was full or empty."""
    members = np.array([[tank.state == i for i in range(len(storage.area_m2))] for tank in storage.tanks])
    return (record.full | record.dry | (record.phantom_m3 != 0)) @ members
