"""A commented study file to start from, filled in with what was found in a network."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomlkit

from wdn_rmpc.config.export import control_setting, tank_settings
from wdn_rmpc.config.load import LIBRARY
from wdn_rmpc.config.resolve import open_network
from wdn_rmpc.config.schema import Study
from wdn_rmpc.errors import InputError
from wdn_rmpc.identification.procedure import explore
from wdn_rmpc.model.storage import Storage
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.stations import describe, destination
from wdn_rmpc.network.valves import switched_by_level
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.signals.history.series import History
from wdn_rmpc.text import write_text

_TEMPLATE = """\
# A study for wdn-rmpc. Run it with: wdn-rmpc run {file}
# Levels are in metres above each tank's floor, whatever the network's units. A commented line shows an example.
format = 2
network = {network}
days = 7
# controllers = {controllers}
# model = "model.json"        # from `wdn-rmpc identify`, for the paper's controllers
# start = 2024-03-25          # the first day, for dated prices or a tariff by day or month
# seeds = [1, 2, 3, 4, 5]     # several give means with intervals

[prices]                      # without a file: the network's own tariff, or else the paper's day
# file = "prices.csv"
# column = "EUR"              # any unique part of the column's name
# time_columns = ["Date", "Hour"]  # only if they are not found
# day_ahead = true            # see tomorrow's prices only from 13:00
# demand_charge_per_kw = 12.0
# billing_days = 30

[demand]
error = 0.1                   # the forecast's largest error, as a share of peak demand
# file = "measured.xlsx"      # a history of total demand, to forecast from and to back-test on
# scale = false               # to the file's mean demand; by default a run does, and a plan does not

[pumps]                       # a station may set any of these but the last two for itself
drive = "variable"            # or "fixed": off, or at the file's own speed
# min_speed = 0.5
# max_speed = 1.0             # by default the highest that the file uses
# max_starts = 6              # of a pump, in any 24 hours
# min_run_minutes = 15
# min_rest_minutes = 15
# start_gap_seconds = 60      # between the starts of pumps side by side
# drive_efficiency = 0.97     # at full load
# use_standby = true          # also run the pumps that the file keeps closed
# ideal = true                # EPANET's own accounting, to compare with published work
# max_total_kw = 500.0

[pressure]                    # by default 25 m, or a consumer's lowest now if that is less; less 1 m
# min_m = 20.0                # at every node with demand; the file's own operation goes down to {lowest}
# nodes = {{ {node} = 25.0 }}

# [[outages]]                 # clock times repeat daily; dates, as "2025-03-14 08:00", happen once
# pump = {pump}
# from = "22:00"
# until = "06:00"
"""
_HISTORY = """
# Each tag is a level, head or pressure at a node, or a state, speed, flow, volume, power or energy of a link.
# It may also have, for instance: unit = "m3/h"; offset = -0.25, which is added in SI; span = [0, 6] for a percentage;
# rated = 1480 for a speed; on = [2] for a state with codes; or ignore = true.
[history]
# timezone = "UTC"            # of its times, if they are not on the network's clock
"""


def write_template(
    study: Study, path: Path, tags: Callable[[Network], str] = lambda network: ""
) -> tuple[ControlledNetwork, Storage | None]:
    """Returns what was found. `tags` gives the tables that map a history to the network."""
    if Path(study.source).suffix.lower() == ".toml" and not (study.network or "").startswith(LIBRARY):
        raise InputError(f"{study.source}: this is a study already. Give `init` the network's .inp file.")
    controlled = open_network(study)
    assert controlled
    mapping = tags(controlled.network)
    modelled, trials = controlled.for_surrogate(), study.identification
    storage = explore(modelled, trials.days, trials.seed)[1] if modelled.stations else None
    write_text(path, _template(study, controlled, storage, path) + mapping)
    return controlled, storage


def _template(study: Study, controlled: ControlledNetwork, storage: Storage | None, path: Path) -> str:
    network, week = controlled.network, controlled.baseline.week
    assert study.network
    name = study.network
    if not name.startswith(LIBRARY) and Path(name).drive == path.absolute().drive:
        name = Path(os.path.relpath(Path(name).resolve(), path.parent.resolve())).as_posix()
    pressure = week.pressure_m.min(axis=0)
    node = min(network.demand_nodes, key=lambda node: pressure[node], default=0)
    lines = [
        _TEMPLATE.format(
            file=_comment(path.name),
            network=_value(name),
            controllers=_value(study.controller_names),
            lowest=f"{pressure[node]:.1f}" if pressure[node] > -100 else "no supply",
            node=_value(network.nodes[node]),
            pump=_value(controlled.stations[0].pumps[0].name),
        )
    ]
    for station in controlled.baseline.stations:
        control = control_setting(controlled, station)
        kwh = week.pump_kwh[:, network.places(station.pumps)].sum() / 7
        lines += [
            _comment(
                f"# Found {describe(network, station)}; {destination(network, station)}; {kwh:,.0f} kWh a day now."
            ),
            f"[stations.{tomlkit.key(station.name).as_string()}]",
            f"pumps = {_value([pump.name for pump in station.every_pump])}",
            (f"control = {_value(control['control'])}" if control else "# control = false").ljust(30)
            + "# false leaves it to the file's own rules",
            "# max_kw = 100.0\n",
        ]
    for name, filled in switched_by_level(network, controlled.scheduled_links).items():
        lines += [
            _comment(f"# The file opens and shuts this by the level of tank {filled}."),
            f"[valves.{tomlkit.key(name).as_string()}]",
            "control = false".ljust(30) + "# true lets the schedule work it",
            "# max_openings = 6\n",
        ]
    for i, tank in enumerate(network.tanks):
        levels = week.levels_m[:, i]
        lines += [
            f"# From {tank.bottom_m:.2f} to {tank.top_m:.2f} m, {tank.area_m2:,.0f} m2"
            f"{', by a volume curve' * (len(tank.shape) > 2)}; "
            f"now between {levels.min():.2f} and {levels.max():.2f} m.",
            f"[tanks.{tomlkit.key(tank.name).as_string()}]",
            *(_tank_line(key, value, tank.name) for key, value in tank_settings(controlled, storage, i).items()),
            "",
        ]
    return "\n".join(line.rstrip(" ") for line in lines)


def tag_tables(history: History, date_order: str | None) -> str:
    """A unit stays a comment, so that an export which states another is still read right."""
    lines = [_HISTORY + (f'date_order = "{date_order}"' if date_order else '# date_order = "dmy"'), ""]
    for name in [*history.tags, *history.unmatched]:
        lines += [_comment(f"# CHECK: {doubt}") for doubt in history.doubts_on(name)]
        if tag := history.tags.get(name):
            lines += [f"[tags.{_value(name)}]", f"{tag.measure} = {_value(tag.element)}"]
            if tag.unit:
                lines.append(f"# unit = {_value(tag.unit)}".ljust(30) + "# as the export states")
        else:
            lines += [_comment(f"# [tags.{_value(name)}]"), '# flow = "ID"'.ljust(30) + "# UNMATCHED: say what it is"]
        lines.append("")
    return "\n".join(lines)


def _tank_line(key: str, value: Any, tank: str) -> str:
    """States stay comments, so that they follow when the user changes which stations are controlled."""
    line, why = f"{key} = {_value(value)}", ""
    if key == "steer":
        line, why = f"# {line}", "as found: no controlled station can steer it"
    elif key == "state":
        line, why = f"# {line}", "as found: " + ("a state of its own" if value == tank else "these tanks move as one")
    elif value == float("inf"):
        why = "it rides full on its inlet valve"
    return f"{line:29} # {why}" if why else line


def _value(value: Any) -> str:
    return tomlkit.item(value).as_string()


def _comment(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)
