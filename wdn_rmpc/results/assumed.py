"""What a saving rests on that the user did not give, in few enough words for the first screen."""

import numpy as np

from wdn_rmpc.config.pumps import settings_of
from wdn_rmpc.config.schema import Study
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.results.operation import some
from wdn_rmpc.setup.opened import Setup


def not_given(setup: Setup) -> dict[str, str]:
    """By subject."""
    study, controlled = setup.study, setup.controlled
    if not controlled:
        return {}
    found = {
        "Prices": "a sample day’s. Give your own with --prices." if setup.forecaster.tariff.is_sample else "",
        "Band": _band(study, controlled),
        "Efficiency": _efficiency(study, controlled),
        "Pressure": _pressure(controlled),
    }
    return {subject: text for subject, text in found.items() if text}


def _band(study: Study, controlled: ControlledNetwork) -> str:
    names = [tank.name for tank in controlled.network.tanks]
    capped = [name for name, high_m in zip(names, controlled.limits.max_level_m, strict=True) if high_m < np.inf]
    parts = []
    for tanks, fill, key, default in (
        (names, study.band.min_fill, "min_level_m", "down to half full, or as low as the file’s own rules go"),
        (capped, study.band.max_fill, "max_level_m", "up to just under the top"),
    ):
        unset = [name for name in tanks if fill is None and getattr(study.tanks.get(name), key, None) is None]
        if unset:
            parts.append(default if unset == tanks else f"{default} ({_named('tank', unset)})")
    return f"levels may go {', and '.join(parts)}." if parts else ""


def _efficiency(study: Study, controlled: ControlledNetwork) -> str:
    pumps = controlled.network.pumps
    generic = [pump.name for pump in pumps if not pump.has_efficiency_curve and np.ptp(pump.curve[:, 2])]
    flat = [pump.name for pump in pumps if not pump.has_efficiency_curve and pump.name not in generic]
    parts = [f"a typical curve for {_named('pump', generic)}, as the file has none"] if generic else []
    parts += [f"the same at any flow and speed for {_named('pump', flat)}, which flatters drives"] if flat else []
    driven = [s for s, drive in zip(controlled.stations, controlled.limits.drives, strict=True) if not drive.fixed]
    if unset := [station for station in driven if settings_of(study, station).drive_efficiency is None]:
        efficiency = controlled.ratings.drive_efficiency[controlled.network.places(unset[0].pumps)].min()
        parts.append(f"drives that lose {1 - efficiency:.0%} at full load" if efficiency < 1 else "no loss in drives")
    return "; ".join(parts) + "." if parts else ""


def _pressure(controlled: ControlledNetwork) -> str:
    if controlled.limits.assumed_pressure:
        return "a consumer may fall to about 25 m, or to about its lowest today if that is less."
    return "" if controlled.limits.min_pressure_m else "no lower limit."


def _named(kind: str, names: list[str]) -> str:
    return f"{kind}{'s' * (len(names) > 1)} {some(names)}"
