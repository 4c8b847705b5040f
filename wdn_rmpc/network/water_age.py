"""How old the water gets before it is drawn, from EPANET's quality run."""

import ctypes

from wdn_rmpc.network.conditions import with_options
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.engine import Engine
from wdn_rmpc.network.inp import Inp

_QUALITY = 12  # the toolkit's code
_STEP = "0:05"  # EPANET's advice; it shortens this to the hydraulic step


def max_water_age_h(network: Network, replay: str) -> float | None:
    """The highest at any consumer over a run, from its replay. None if there is none, or EPANET cannot finish."""
    consumers = [(int(node) + 1, _QUALITY) for node in network.demand_nodes]
    if not consumers:
        return None
    oldest_h, seconds = 0.0, ctypes.c_long(1)
    with Engine(_for_age(Inp.parse(network.name, replay))) as engine:
        read_ages_h = engine.reader("node", consumers)
        try:
            # Stepped beside the hydraulics, it needs no scratch file.
            engine.call("openQ")
            engine.call("initQ", 0)
            while seconds.value:
                engine.solve()
                engine.call("runQ", ctypes.byref(seconds))
                oldest_h = max(oldest_h, float(read_ages_h().max()))
                engine.call("nextH", ctypes.byref(seconds))
                engine.call("nextQ", ctypes.byref(ctypes.c_long()))
        except RuntimeError:
            return None
        finally:
            engine.call("closeQ")
    return oldest_h


def _for_age(inp: Inp) -> Inp:
    """The tanks mix as the file says. Its initial qualities are ages only if it was made for age."""
    if not any(line.starts("QUAL", "AGE") for line in inp.rows("OPTIONS")):
        inp = inp.drop("QUALITY").drop("SOURCES")
    inp = inp.drop("TIMES", lambda line: line.starts("QUAL")).add("TIMES", [f" QUALITY TIMESTEP {_STEP}"])
    inp = inp.add("REPORT", [" SUMMARY NO"])  # EPANET 2.2 prints a line of an age run's summary to the terminal
    return with_options(inp, {"QUALITY": "AGE", "TOLERANCE": 0.01})
