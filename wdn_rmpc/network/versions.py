"""Which version of EPANET runs a file, and which one predicts it.

A file runs on 2.2 unless it needs 2.3, so that its results are those of the user's own EPANET. Most of the time goes
into predictions. Those use 2.3, whose build is over twice as fast, unless it would solve the network differently.
"""

from collections.abc import Iterator

from wdn_rmpc.errors import InputError
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.inp import Inp, Line
from wdn_rmpc.network.libraries import how_to_get_23, is_23, libraries

_US_UNITS = ("CFS", "GPM", "MGD", "IMGD", "AFD")


def version_for(inp: Inp) -> str:
    oldest, newest = min(libraries()), max(libraries())
    for line, feature in features_of_23(inp):
        if is_23(newest):
            return newest
        raise InputError(f"{inp.where(line)}: {feature} needs EPANET 2.3, and only 2.2 is in use. {how_to_get_23()}.")
    return oldest


def features_of_23(inp: Inp) -> Iterator[tuple[Line, str]]:
    """The lines of a repaired file that 2.2 cannot run."""
    for line in inp.rows("LEAKAGE", "VALVES", "OPTIONS"):
        if line.section == "LEAK":
            yield line, "pipe leakage"
        elif line.section == "VALV":
            if line.word(4).startswith("PCV"):
                yield line, "a PCV valve"
        elif line.starts("UNIT", "CMS"):
            yield line, "the flow unit CMS"
        elif line.starts("BACK"):
            yield line, "an emitter without backflow"
        elif is_pressure_unit(line) and not line.word(1).startswith(pressure_units_of_22(inp)):
            yield line, f"pressure in {line.word(1)} with these flow units"


def is_pressure_unit(option: Line) -> bool:
    return option.starts("PRES") and len(option.tokens) > 1 and not option.word(1).startswith("EXP")


def pressure_units_of_22(inp: Inp) -> tuple[str, ...]:
    """The first is the default."""
    units = ["GPM", *(line.word(1) for line in inp.rows("OPTIONS") if line.starts("UNIT") and line.word(1))]
    return ("PSI",) if units[-1].startswith(_US_UNITS) else ("METER", "KPA")


def solved_differently_by_23(network: Network) -> bool:
    """Whether the network has a part on which the two versions are known to disagree in some state."""
    valves = network.inp.rows("VALVES")
    return (
        # 2.3 does not restart such a pump once it has stalled.
        any(pump.constant_power for pump in network.pumps)
        # Nor does it start one that draws straight from a full tank, or delivers straight into an empty one.
        or bool(
            {tank.node for tank in network.tanks} & {*network.link_ends[[pump.link for pump in network.pumps]].flat}
        )
        # 2.2 shuts a link between two tanks or reservoirs only for the one at its start.
        or bool((network.link_ends >= len(network.junctions)).all(axis=1).any())
        # 2.2 lets a flow valve lose less head than it does when it is wide open.
        or any(valve.word(4).startswith("FCV") and valve.word(6).strip("0.") for valve in valves)
        # With SI units, they convert kPa and the specific gravity differently.
        or network.m_per_unit == 1 != network.m_per_pressure_unit
    )
