"""An estimate in an engineer's words."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from wdn_rmpc.estimation.estimate import Estimate, idle_twins
from wdn_rmpc.estimation.unknowns import FITTED, Unknown

SMALLEST = 0.005  # a share that is not worth a sentence


def differences(found: Estimate) -> Iterator[str]:
    """How the plant's pumps, pipes and demand differ from the file."""
    values, idle = found.fitted, idle_twins(found.zones.network, found.running_h)
    for pump in found.zones.network.pumps:
        head, flow, efficiency = (
            np.expm1(values.get(Unknown(kind, pump.name), 0.0)) for kind in ("head", "flow", "efficiency")
        )
        gives = [_more(share, what) for share, what in ((head, "head"), (flow, "flow")) if abs(share) > SMALLEST]
        if gives and pump.name in idle:
            yield f"{pump.name} never ran, and is taken to be like {listed(idle[pump.name])}, whose curve it shares."
        elif gives and pump.constant_power:
            yield f"{pump.name} gives {_more(head, 'power')} to the water than its rating."
        elif gives:
            yield f"{pump.name} gives {' and '.join(gives)} than its curve."
        if abs(efficiency) > SMALLEST:
            best = pump.curve[:, 2].max()
            yield f"{pump.name} is {best * (1 + efficiency):.0%} efficient at its best, where the file has {best:.0%}."
    yield from _roughness(found)
    yield from _demands(found)


def discrepancies(found: Estimate) -> Iterator[str]:
    """What the file cannot hold, or only its owner should change, with what to measure."""
    for (kind, name, _), value in found.values.items():
        share, higher = np.expm1(value), "higher" if value > 0 else "lower"
        if abs(value) < 5 * SMALLEST or kind in FITTED:
            continue
        yield {
            "offset": f"The pressure gauge at {name} reads {abs(value):.1f} m {higher} than the model, whatever the "
            "flow. It is allowed for; check the gauge's height, and the pipes next to it.",
            "meter": f"The flow meter of {name} reads {_more(share, 'flow')} than the other gauges bear out. "
            "It is allowed for; check it with a drop test of the tank.",
            "area": f"Tank {name} holds {_more(share, 'water')} for each metre than the file says. "
            "Measure its diameter, and check whether a compartment is out of use.",
            "floor": f"Tank {name} stands {abs(value):.1f} m {higher} than the file says, or its gauge has another "
            "datum. Survey its floor.",
            "source": f"The water at {name} stands {abs(value):.1f} m {higher} than the file says. Measure its level.",
            "setting": f"Valve {name} acts as if it were set {abs(share):.0%} {higher} than in the file. "
            "Read its setting on site.",
        }[kind]


def _roughness(found: Estimate) -> Iterator[str]:
    """The change that most groups share is said once."""
    percents = {u.name: round(100 * np.expm1(value)) for u, value in found.values.items() if u.kind == "roughness"}
    shared, count = Counter(percents.values()).most_common(1)[0] if percents else (0, 0)
    if count > 1 and shared:
        others = {name: percent for name, percent in percents.items() if percent != shared}
        percents = {"most pipes" if others else "all pipes": shared} | others
    for name, percent in percents.items():
        if percent:
            loss = _more((1 + percent / 100) ** -1.852 - 1, "head")
            c = f": their C is {abs(percent)}% {'higher' if percent > 0 else 'lower'}"
            is_c = found.zones.network.headloss == "H-W"
            yield f"{name[0].upper()}{name[1:]} lose {loss} than the file says{c if is_c else ''}."


def _demands(found: Estimate) -> Iterator[str]:
    zones = found.zones
    for zone, (name, aspects) in enumerate(zip(zones.names, found.aspects, strict=True)):
        if not aspects:
            continue
        mean_lps, filed_lps = found.profiles_lps[:, zone].mean(), zones.filed_lps[:, zone].mean()
        peak = (found.profiles_lps[:, zone].reshape(7, 24).mean(axis=0).argmax() + zones.network.clock_hour) % 24
        text = f"Zone {name} draws {mean_lps:.1f} L/s"
        if zones.is_seeded[zone]:
            text += f", with the peak at {int(peak):02}:00. The file had no demand there."
        else:
            share = mean_lps / filed_lps - 1
            text += f", {_more(share, 'than')} the file says." if abs(share) > SMALLEST else ", as the file says."
            text += f" Its day has another shape, with the peak at {int(peak):02}:00." if "day" in aspects else ""
        yield text + (" The days of its week differ." if aspects - {"size", "day"} else "")


def _more(share: float, what: str) -> str:
    return f"{abs(share):.0%} {'more' if share > 0 else 'less'} {what}"


def listed(names: list[str], most: int = 8) -> str:
    names = names if len(names) <= most + 1 else [*names[:most], f"{len(names) - most} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
