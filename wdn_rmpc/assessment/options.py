"""What a utility could do: new trigger levels, hourly plans, and drives at one station or at all."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from wdn_rmpc.config.pumps import settings_of
from wdn_rmpc.control.registry import OWN_RULES, RECOMMENDED, TRIGGERS, WITHOUT_DRIVES, kind_of
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.setup.opened import Setup

EACH_DRIVE = "drive"


@dataclass(frozen=True)
class Option:
    name: str
    controller: str
    stations: tuple[int, ...] = ()  # that run at variable speed, by their place among the controlled ones
    new_drives: tuple[str, ...] = ()  # the pumps there that have none yet
    price: float | None = None  # of those drives, if the study gives it

    @property
    def is_local(self) -> bool:
        """Then nothing is planned, and the whole year is quick to run."""
        return kind_of(self.controller).is_local

    @property
    def key(self) -> str:
        """Options with the same key share their runs. It goes into file names, which a pump's ID might not suit."""
        return "-".join([self.controller, *map(str, self.stations)])

    def applied_to(self, setup: Setup) -> Setup:
        """`setup` has a drive at every station."""
        controlled = setup.controlled
        assert controlled
        if not self.stations:
            return setup
        pairs = enumerate(zip(controlled.limits.drives, controlled.fixed_drives, strict=True))
        drives = tuple(variable if i in self.stations else fixed for i, (variable, fixed) in pairs)
        return replace(setup, system=replace(controlled, limits=replace(controlled.limits, drives=drives)))


RULES, LEVELS, PLANS = (Option(kind.name, kind.name) for kind in (OWN_RULES, TRIGGERS, WITHOUT_DRIVES))


def options_of(setup: Setup, names: Collection[str] | None) -> list[Option]:
    """Those that are named, or else all. A drive's payback is counted from hourly plans, so it brings them along."""
    assert setup.controlled
    stations = setup.controlled.stations
    drives = [_with_drives(setup, f"{EACH_DRIVE}:{s.pumps[0].name}", [i]) for i, s in enumerate(stations)]
    every = [LEVELS, PLANS, *drives, _with_drives(setup, RECOMMENDED.name, range(len(stations)))]
    if names is None:
        return every
    known = {option.name: [option] for option in every} | {EACH_DRIVE: drives}
    for station, option in zip(stations, drives, strict=True):
        known |= {f"{EACH_DRIVE}:{pump.name}": [option] for pump in station.pumps}
    for name in names or [""]:
        if name not in known:
            raise InputError(f"{setup.study.source}: --options: there is no option '{name}'. {suggest(name, known)}")
    chosen = {option for name in names for option in known[name]}
    if any(option.price is not None for option in chosen):
        chosen.add(PLANS)
    return [option for option in every if option in chosen]


def _with_drives(setup: Setup, name: str, places: Sequence[int]) -> Option:
    """A station's pumps share one speed, so all of them get a drive, and all are paid for."""
    controlled = setup.controlled
    assert controlled
    prices = {}
    for station in (controlled.stations[i] for i in places):
        has_one = controlled.baseline.varies_speed[controlled.network.places(station.pumps)]
        for pump, has in zip(station.pumps, has_one, strict=True):
            if not has:
                prices[pump.name] = settings_of(setup.study, station).drive_price
    given = [price for price in prices.values() if price is not None]
    price = sum(given) if given and len(given) == len(prices) else None
    return Option(name, RECOMMENDED.name, tuple(places), tuple(prices), price)
