"""Score each hour against the operator's outages and targets, and against the sources' limits."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.model.exchange import Hour
from wdn_rmpc.model.history import DAY_H
from wdn_rmpc.model.limits import LEAST_M3, LEVEL_TOLERANCE_M, SOURCE_TOLERANCE, Source
from wdn_rmpc.model.orders import Orders
from wdn_rmpc.network.elements import HOUR_S


class Compliance:
    """A study gets only the columns of what it asks for."""

    def __init__(self, orders: Orders, sources: Sequence[Source], pumps: Sequence[str]) -> None:
        self._orders, self._sources, self._pumps = orders, sources, pumps
        self._drawn_lps = {source.name: deque[float](maxlen=DAY_H) for source in sources}

    def columns(self, orders: Orders, before_m: Array, done: Hour) -> dict[str, float]:
        """`orders` are those of this hour's observation."""
        row: dict[str, float] = {}
        if self._orders.outages_s and done.step_pump_kwh is not None:
            row["outage_violation"] = int(self._ran_while_out(orders, done))
        if self._orders.targets:
            row["missed_targets"] = sum(
                int(np.interp(time_s, [0, HOUR_S], [before_m[tank], done.levels_m[tank]]) < level_m - LEVEL_TOLERANCE_M)
                for time_s, tank, level_m in orders.targets
                if time_s <= HOUR_S
            )
        if self._sources and done.source_lps:
            row |= {f"source_lps:{source.name}": done.source_lps[source.name] for source in self._sources}
            row["source_cost"] = sum(3.6 * done.source_lps[each.name] * each.cost_per_m3 for each in self._sources)
            overdrawn = [self._overdrawn(source, done) for source in self._sources]
            row["source_violation"] = int(any(overdrawn))
        return row

    def _ran_while_out(self, orders: Orders, done: Hour) -> bool:
        assert done.step_s is not None and done.step_pump_kwh is not None
        ends_s = np.cumsum(done.step_s)
        return any(
            done.step_pump_kwh[(ends_s > begin_s) & (ends_s - done.step_s < until_s), self._pumps.index(pump)].sum()
            > 1e-3
            for pump, spans_s in orders.outages_s.items()
            for begin_s, until_s in spans_s
        )

    def _overdrawn(self, source: Source, done: Hour) -> bool:
        drawn_lps, allowed = self._drawn_lps[source.name], 1 + SOURCE_TOLERANCE
        drawn_lps.append(done.source_lps[source.name])
        change_lps = abs(drawn_lps[-1] - drawn_lps[-2]) if len(drawn_lps) > 1 else 0.0
        return (
            3.6 * sum(drawn_lps) > source.max_m3_per_day * allowed + LEAST_M3
            or done.source_peak_lps[source.name] > source.max_flow_lps * allowed
            or change_lps > source.max_change_lps_per_hour * allowed
        )
