"""For each quarter of an hour, what every line-up of an actuator would do at a few speeds."""

from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.actuators import Actuator
from wdn_rmpc.control.hydraulic.linearisation import HELD_H
from wdn_rmpc.control.hydraulic.prediction import Predictor, Trajectory
from wdn_rmpc.control.hydraulic.problem import Problem
from wdn_rmpc.plants.operating_point import LEAST_FLOW

STAGES = 4  # in an hour
TRIAL_STEP = 0.05  # below the top speed
FLOW_SHARES = np.array([0.0, 0.3, 0.6])  # of the way from a line-up's least flow to its most
CLEARANCE = 1.08  # over the least flow
BLOCK_SIZE = 40_000  # for each time this size, one more hour shares its trials with the one before


def size_of(predictor: Predictor, with_drives: bool = True) -> int:
    """Options times nodes, with some for the work around each solution."""
    options = sum(len(each.line_ups) * (4 if each.has_drive and with_drives else 1) for each in predictor.actuators)
    return options * (len(predictor.network.nodes) + 60)


def stage_edges_s(edges_s: Array) -> Array:
    inner = edges_s[:-1, None] + np.diff(edges_s)[:, None] * np.arange(STAGES) // STAGES
    return np.append(inner, edges_s[-1])


class Options(NamedTuple):
    """Arrays have a row for each stage, and a column for each option."""

    line_up: Array  # one for each option: its place in the actuator's `line_ups`
    speed: Array
    change: Array  # in the outputs, from what the actuator does there now
    cost: Array  # the change per hour, with the margins' penalties
    total_kw: Array

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        problem: Problem,
        along: Trajectory,
        i: int,
        line_ups: Array,
        speeds: Array,
        with_drives: bool,
    ) -> "Options":
        """`line_ups` and `speeds` give every actuator's setting in each stage."""
        actuator, hours = predictor.actuators[i], np.arange(len(line_ups)) // STAGES
        block_h = int(np.clip(size_of(predictor, with_drives) // BLOCK_SIZE, 1, HELD_H))
        steps = along.main_steps[hours // block_h * block_h]
        first, which = _distinct(hours, line_ups)
        now = predictor.probe(along, steps[first], line_ups[first], speeds[first])[which]

        first, which = _distinct(hours // block_h, np.delete(line_ups, i, axis=1))
        trial = _Trial(predictor, along, i, steps[first], line_ups[first], speeds[first])
        found = [trial.of_line_up(line_up, with_drives) for line_up in actuator.line_ups]
        speed, outputs = (np.hstack(each)[which] for each in zip(*found, strict=True))
        back_offs = problem.margin_back_offs(along)[steps]
        edges_s = stage_edges_s(along.situation.edges_s)
        cost = problem.cost_rates(outputs - now[:, None], problem.prices(edges_s[:-1], edges_s[1:])[:, None])
        cost += problem.margin_urgency[hours, None] * (
            problem.margin_rates(outputs, back_offs[:, None]) - problem.margin_rates(now, back_offs)[:, None]
        )
        places = np.repeat(np.arange(len(found)), [own.shape[1] for own, _ in found])
        stage_line_ups = np.array(actuator.line_ups)[places][None]
        cost += problem.departure_rates(i, stage_line_ups, edges_s[:-1, None])
        cost -= problem.departure_rates(i, line_ups[:, [i]], edges_s[:-1, None])
        return cls(places, speed, outputs - now[:, None], cost, outputs[..., predictor.output_map.power].sum(axis=-1))


def _distinct(hours: Array, line_ups: Array) -> tuple[Array, Array]:
    """The first stage of each sort, and each stage's sort."""
    seen: dict[tuple[int, ...], int] = {}
    firsts = [
        seen.setdefault(tuple(row), stage) for stage, row in enumerate(np.column_stack([hours, line_ups]).tolist())
    ]
    first, which = np.unique(firsts, return_inverse=True)
    return first, which


class _Trial(NamedTuple):
    predictor: Predictor
    along: Trajectory
    i: int
    steps: Array
    line_ups: Array
    speeds: Array

    def of_line_up(self, line_up: int, with_drives: bool) -> tuple[Array, Array]:
        """Speeds, and the outputs at each."""
        actuator = self.predictor.actuators[self.i]
        top = np.full((len(self.steps), 1), actuator.max_speed)
        if not with_drives:
            top[:] = np.clip(actuator.file_speed, actuator.min_speed, actuator.max_speed)
        if not (with_drives and actuator.has_drive and line_up & actuator.pump_bits):
            return top, self._outputs(line_up, top)
        fast = np.hstack([top, np.maximum(top - TRIAL_STEP, actuator.min_speed)])
        outputs = self._outputs(line_up, fast)
        slow = self._slower_speeds(actuator, line_up, fast[0], outputs)
        return np.hstack([fast, slow]), np.hstack([outputs, self._outputs(line_up, slow)])

    def _outputs(self, line_up: int, own_speeds: Array) -> Array:
        steps, line_ups, speeds = (
            each.repeat(own_speeds.shape[1], axis=0) for each in (self.steps, self.line_ups, self.speeds)
        )
        line_ups[:, self.i], speeds[:, self.i] = line_up, own_speeds.ravel()
        return self.predictor.probe(self.along, steps, line_ups, speeds).reshape(*own_speeds.shape, -1)

    def _slower_speeds(self, actuator: Actuator, line_up: int, fast: Array, outputs: Array) -> Array:
        """Those that spread the flow over its range. On parabolic curves, flow² is a straight line in speed²."""
        output_map = self.predictor.output_map
        pumps = [
            output_map.pump_links.index(unit.link)
            for unit, on in zip(actuator.units, actuator.on(line_up), strict=True)
            if on
        ]
        flow_lps = outputs[..., output_map.pump_flow][..., pumps].clip(0)
        least_lps = np.maximum(CLEARANCE * output_map.least_lps[pumps], LEAST_FLOW * flow_lps[:, :1] + 1e-9)
        squared = (flow_lps / least_lps).min(axis=2) ** 2
        slope = np.maximum((squared[:, :1] - squared[:, 1:]) / (fast[0] ** 2 - fast[1] ** 2), 1e-9)
        at_rest = squared[:, :1] - slope * fast[0] ** 2
        slowest = (-at_rest / np.maximum(slope - 1, 1e-9)).clip(actuator.min_speed**2, fast[0] ** 2)
        least, most = np.sqrt((at_rest + slope * slowest).clip(0)), np.sqrt(squared[:, :1])
        speeds = np.sqrt((((least + FLOW_SHARES * (most - least)) ** 2 - at_rest) / slope).clip(0))
        return speeds.clip(actuator.min_speed, actuator.max_speed)
