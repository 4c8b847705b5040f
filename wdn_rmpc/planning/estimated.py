"""The plant as its last days' rows show it: the levels now, the model's errors, and the file corrected for them."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.config.schema import Study
from wdn_rmpc.config.true_plant import with_hydraulics_of
from wdn_rmpc.control.readings import RESOLUTION_M
from wdn_rmpc.control.state import Fault, Sensor
from wdn_rmpc.estimation import wording
from wdn_rmpc.estimation.estimate import Estimate, estimate_of
from wdn_rmpc.estimation.fit import Fit
from wdn_rmpc.estimation.record import record_of, switch_logs
from wdn_rmpc.estimation.unknowns import FITTED, Unknown
from wdn_rmpc.estimation.unlogged import with_inferred_states
from wdn_rmpc.estimation.zones import Zones
from wdn_rmpc.model.history import DAY_H, DAY_S, HOUR_S, WEEK_H
from wdn_rmpc.network.reader import network_from
from wdn_rmpc.planning.evidence import GAUGE_M, NEEDED_H, Check
from wdn_rmpc.planning.levels import Readings
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.signals.history.latest import NOTICED_S
from wdn_rmpc.signals.history.screening import DROP_OUT, FLAT, RANGE, SPIKE
from wdn_rmpc.signals.history.series import History, Point

DAYS, MOST_NODE_DAYS = (2, 7), 1500  # the fewest and the most days that are fitted; a large network gets few
LEAST_HOURS = 6
ODD_HOURS = 3  # a level that has been at odds with the flows for longer shows a burst or a wrong model, not a gauge
SURPRISE = 4.0  # standard deviations
NOTABLE = 0.05  # a difference of this share in a pump or a demand is worth a calibration
_FAULTS: dict[str, Fault] = {FLAT: "frozen", DROP_OUT: "zero", RANGE: "outside", SPIKE: "impossible"}


@dataclass(frozen=True)
class Estimated:
    found: Estimate
    history: History
    now_s: float  # as the history counts
    demand_error: float

    @classmethod
    def of(cls, study: Study, controlled: ControlledNetwork, history: History, now_s: float) -> Self | None:
        """None unless the last hours have the levels and every scheduled pump's state."""
        network = controlled.network
        pumps = {pump.link for station in controlled.stations for pump in station.pumps}
        if not pumps <= switch_logs(network, history).keys():
            return None
        most_s = DAY_S * np.clip(MOST_NODE_DAYS / len(network.nodes), *DAYS)
        cut = partial(record_of, network, most_s=most_s, until_s=now_s, first_day=study.start)
        record = cut(with_inferred_states(network, history, cut))
        if not (len(record) >= LEAST_HOURS and record.length_s == HOUR_S and pumps <= set(record.links)):
            return None
        if now_s - record.start_s[-1] > 2 * HOUR_S or not record.is_gauged.any():
            return None
        return cls(estimate_of(Fit(Zones.of(network, record), record).run()), history, now_s, study.demand.error)

    def corrected(self, study: Study, controlled: ControlledNetwork) -> ControlledNetwork:
        """It keeps the file's limits and its identity, so that each plan can follow on from the last."""
        filed = controlled.network
        if (inp := self.found.applied_to(filed.inp)) == filed.inp:
            return controlled
        network = replace(network_from(inp, join_tanks=False), twins=filed.twins, fingerprint=filed.fingerprint)
        return with_hydraulics_of(study, network, controlled, f"{study.source}: the estimated plant")

    @cached_property
    def _metres_per_lps(self) -> Array:
        return np.array([HOUR_S / 1000 / tank.area_m2 for tank in self.found.zones.network.tanks])

    @cached_property
    def _misses_m(self) -> Array:
        """By hour and tank: how much further the level rose than the corrected file says. NaN where it was not read."""
        return self.found.residuals[:, : len(self._metres_per_lps)] * self._metres_per_lps

    @cached_property
    def _bounds_m(self) -> Array:
        """On those, from the demand at its bound and from the unknown moments of switches."""
        found = self.found
        total_lps = found.profiles_lps.sum(axis=1)
        shares = found.profiles_lps.mean(axis=0) / max(total_lps.mean(), 1e-9)
        demand_lps = np.abs(found.tanks_by_demand @ shares) * self.demand_error * total_lps.max()
        return (demand_lps + 2 * found.timing_lps) * self._metres_per_lps

    @cached_property
    def _excess_m(self) -> Array:
        return np.nan_to_num(np.abs(self._misses_m) - self._bounds_m).clip(0)

    @property
    def box_m(self) -> Array:
        """Each tank's own error in an hour: the last day's second largest, as one alone may be the gauge's."""
        return np.sort(self._excess_m[-DAY_H:], axis=0)[-2]

    def checks(self, now_s: float) -> list[Check]:
        """Of the last hours against the corrected file, for a plan that has no earlier ones to go by."""
        record, names = self.found.record, [tank.name for tank in self.found.zones.network.tanks]
        ends_s = record.start_s + HOUR_S + now_s - self.now_s
        return [
            (float(ends_s[k]), names[self._excess_m[k].argmax()] if self._excess_m[k].max() > GAUGE_M else "")
            for k in range(-NEEDED_H, 0)
            if np.isfinite(self._misses_m[k]).any()
        ]

    def sensors(self, readings: Readings, is_trusted: bool) -> list[Sensor] | None:
        """None if some tank's level is known neither from a reading nor from the rows."""
        sensors = []
        for i, (row, now) in enumerate(zip(readings.rows, readings.now, strict=True)):
            is_read = np.isfinite(row.level_m)
            if not (is_read or self.found.record.is_gauged[i]):
                return None
            if is_read and (is_trusted or readings.storage.names[i] not in readings.remarks):
                sensors.append(Sensor(level_m=now.level_m, reading_m=row.level_m, doubt_m=now.doubt_m, fault=now.fault))
            elif fault := self._fault(i) if is_read else "missing":
                sensors.append(self._reckoned(i, row.level_m, fault, readings))
            else:
                sensors.append(self._weighed(i, row.level_m, now.level_m, now.doubt_m, now.fault))
        return sensors

    def _fault(self, tank: int) -> Fault:
        """Of the latest row, if that was set aside."""
        point = Point("level", self.found.zones.network.tanks[tank].name)
        last_s = self.history.series[point].times_s[-1] if point in self.history.series else np.inf
        reasons = [each.reason for each in self.history.set_aside if each.point == point and each.end_s >= last_s]
        return next((_FAULTS[reason] for reason in reasons if reason in _FAULTS), "")

    def _reckoned(self, i: int, reading_m: float, fault: Fault, readings: Readings) -> Sensor:
        """From the last good reading, by what the pumps have done since."""
        found, tank = self.found, self.found.zones.network.tanks[i]
        record, hour_m = found.record, self._bounds_m[-DAY_H:, i].mean() + self.box_m[i]
        read = np.flatnonzero(np.isfinite(record.levels_m[:, 0, i]))
        hours = (self.now_s - record.start_s[read[-1] if len(read) else 0]) / HOUR_S
        unlogged_s = self.now_s - record.start_s[-1] - HOUR_S
        doubt_m = hours * hour_m + (unlogged_s > NOTICED_S) * unlogged_s / HOUR_S * np.ptp(readings.rates_m_per_h[i])
        doubt_m, level_m = min(doubt_m, (tank.top_m - tank.bottom_m) / 2), float(found.levels_m[-1, i])
        if fault == "frozen" and np.abs(found.levels_m[-max(round(hours), 1) :, i] - reading_m).max() < hour_m:
            return Sensor(level_m=reading_m, reading_m=reading_m)  # the flows agree that it has stood still
        return Sensor(
            level_m=level_m,
            reading_m=reading_m if np.isfinite(reading_m) else level_m,
            fault=fault,
            doubt_m=doubt_m,
            lasting_m=max(doubt_m - hour_m, 0),
        )

    def _weighed(self, i: int, reading_m: float, level_m: float, doubt_m: float, fault: Fault) -> Sensor:
        """A level that has moved otherwise than the flows say leaves two stories. The plan goes by the lower."""
        misses_m, tank = self._misses_m[:, i], self.found.zones.network.tanks[i]
        is_odd = (self._excess_m[:, i] > self.box_m[i] / 2 + RESOLUTION_M / 2) & (
            np.abs(misses_m) > SURPRISE * self.found.residual_spreads[:, i] * self._metres_per_lps[i]
        )
        hours = int(np.argmin(np.append(is_odd[::-1], False)))
        other_m = min(max(level_m - misses_m[len(misses_m) - hours :].sum(), tank.bottom_m), tank.top_m)
        if not 0 < hours <= ODD_HOURS or abs(other_m - level_m) < RESOLUTION_M:
            return Sensor(level_m=level_m, reading_m=reading_m, doubt_m=doubt_m, fault=fault)
        return Sensor(
            level_m=min(level_m, other_m),
            reading_m=reading_m,
            fault="at odds",
            doubt_m=doubt_m + hours * self._bounds_m[-1, i],
            jump_m=abs(other_m - level_m),
            is_possible=True,
        )

    @property
    def cautions(self) -> list[str]:
        found, zones = self.found, self.found.zones
        cautions = list(wording.discrepancies(found)) + [
            f"The gauge of {each.point} is set aside, as it shows {each.reason}."
            for each in self.history.set_aside
            if each.point.quantity != "level" and each.rows > 1 and each.end_s > self.now_s - NOTICED_S - HOUR_S / 2
        ]
        changes = [abs(value) for value in found.fitted.values()]
        changes.append(np.abs(found.profiles_lps - zones.filed_lps).sum() / max(2 * found.profiles_lps.sum(), 1e-9))
        if max(changes) > NOTABLE:
            cautions.append(
                "The plant differs from its file, as `differences` in plan.json says. This plan allows for what the "
                "last days show; `wdn-rmpc calibrate` fits the file to weeks of history, and checks it."
            )
        return cautions

    def pump(self, name: str) -> dict[str, float]:
        """For plan.json: factors on the file's curves."""
        kinds = (kind for kind in FITTED if kind != "roughness")
        return {
            f"{kind}_factor": round(float(np.exp(self.found.fitted.get(Unknown(kind, name), 0))), 3) for kind in kinds
        }

    def zones(self, pattern_hour: int) -> list[dict[str, Any]]:
        """For plan.json: the demand of the last hour and the last day, and its forecast for each of the next 24."""
        found, ahead = self.found, (pattern_hour + np.arange(DAY_H)) % WEEK_H
        means = found.record.means[-DAY_H:]
        drawn_lps, filed_lps = means @ found.profiles_lps + found.errors_lps[-DAY_H:], means @ found.zones.filed_lps
        return [
            {
                "zone": name,
                "last_hour_lps": round(float(drawn_lps[-1, i]), 2),
                "last_day_lps": round(float(drawn_lps[:, i].mean()), 2),
                "filed_lps": round(float(filed_lps[:, i].mean()), 2),
                "forecast_lps": found.profiles_lps[ahead, i].round(2).tolist(),
            }
            for i, name in enumerate(found.zones.names)
        ]
