"""Learn from each hour's residual: how the plant differs from its file, and how large the rest of the error is."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.prediction import AT_WALL_M, Calibration, Predictor, Trajectory
from wdn_rmpc.control.state import Residual
from wdn_rmpc.model.history import DAY_H

MEMORY_H = 48  # two days see each hour's pumps and demand twice
# What an uncalibrated file is expected to be off by, as standard deviations, and the steps of their differences.
DEMAND, FRICTION, SPEED, DRIFT = 0.06, 0.2, 0.015, 0.03
SIGNIFICANT = 2.5  # standard errors: a false correction is paid for over the whole horizon
FIRST_BOX = 0.04  # of a tank's fastest rise or fall: the error set before any hour has been seen
FADING_H = 4  # after so many hours, half of that is left
CURVATURE = 0.01  # of the demand's own effect, which is found at the start of a step and changes within it
LEAST_BOX_M = 0.002  # the prediction and the plant differ by this much on one file


class ParameterEstimate(NamedTuple):
    parameters: Array  # of a Calibration
    box_m: Array  # by tank: the error that the calibration and the demand's bound leave
    doubt_m: Array | None = None  # (2, tanks): how far below and above its estimate a level may start
    least_reach: float = 1.0  # of the demand's bound around its believed mean: less, where it has kept close to that

    def generators(self, along: Trajectory) -> Array:
        """E[k], by hour, generator, its sign, and tank: first the demand, which moves all tanks, and then each tank.

        The forecast's bound stays covered where the demand is believed to be off its middle.
        """
        situation = along.situation
        demand_m = np.stack(
            [along.by_hour(each[:, along.output_map.rise]) for each in (along.response, along.low_response)], axis=1
        )
        shift = (situation.calibration.demand * situation.demand / np.maximum(situation.spread, 1e-9)).clip(-1, 1)
        reach = np.maximum(1 + np.outer(shift, [-1, 1]), self.least_reach)
        box_m = self.box_m + CURVATURE * np.abs(demand_m[:, ::-1])
        if self.doubt_m is not None:
            box_m[0] += self.doubt_m[::-1]
        own = np.eye(len(self.box_m))[:, None, :] * (box_m * [[1], [-1]])[:, None]
        return np.concatenate([(reach[:, :, None] * demand_m)[:, None], own], axis=1)


def measure_residual(
    predictor: Predictor, replayed: Trajectory, levels_m: Array, parameters: Array, trusted: Array
) -> tuple[Residual, Trajectory]:
    """Compare the levels with a replay of what was done. A full or empty tank, or an untrusted one, tells nothing.

    Also gives the replay at the demand that fits the levels best.
    """
    output_map, situation, count = predictor.output_map, replayed.situation, len(predictor.actuators)
    measured_m, expected_m = output_map.volume_equivalent(levels_m), replayed.levels_m[-1]

    def rerun(parameter: int, step: float) -> Trajectory:
        calibration = Calibration.of(parameters + step * (np.arange(len(parameters)) == parameter), count)
        predictor.restart(calibration)
        certain = replace(situation, calibration=calibration, spread=0 * situation.spread)
        return predictor.run(certain, replayed.timetable)

    def change_m(parameter: int, step: float) -> Array:
        return rerun(parameter, step).levels_m[-1] - replayed.levels_m[-1]

    seen_m = np.vstack([replayed.levels_m[1:], measured_m])
    free = trusted & (np.minimum(seen_m - output_map.bottom_m, output_map.top_m - seen_m).min(axis=0) > AT_WALL_M)
    hours, demand_m = float(replayed.length_h.sum()), replayed.length_h @ replayed.response[:, output_map.rise]
    slopes, replays = np.zeros((len(levels_m), 2 + count)), [replayed]
    if (share := float(np.mean(situation.spread / np.maximum(situation.demand, 1e-3)))) and (free * demand_m).any():
        # The demand's effect bends where a flow turns round. Left in, that would pass for a fault of the file.
        weights, g, effect_m = free * output_map.area_m2**2 * demand_m, 0.0, 0 * demand_m
        for _ in range(2):
            g = float(np.clip(g + weights @ (measured_m - expected_m - effect_m) / (weights @ demand_m), -2, 2))
            replays.append(rerun(0, g * share))
            effect_m = replays[-1].levels_m[-1] - replayed.levels_m[-1]
        slopes[:, 0], expected_m = demand_m / share, expected_m + effect_m - g * demand_m
    else:
        slopes[:, 0] = change_m(0, DEMAND / 2) / (DEMAND / 2)
    slopes[:, 1] = change_m(1, FRICTION / 2) / (FRICTION / 2)
    for i, actuator in enumerate(predictor.actuators):
        if (replayed.line_ups[:, i] & actuator.pump_bits).any():
            slopes[:, 2 + i] = change_m(2 + i, SPEED / 2) / (SPEED / 2)
    as_filed_m = expected_m - slopes @ parameters[: 2 + count] - hours * parameters[2 + count :]
    residual = Residual(
        error_m=(measured_m - as_filed_m) * free,
        slopes=slopes * free[:, None],
        demand_m=demand_m * free,
        hours=hours * free,
    )
    return residual, min(replays, key=lambda each: np.abs(each.levels_m[-1] - measured_m) @ (free * output_map.area_m2))


def estimate_parameters(misses: Sequence[Residual], swing_m: Array, actuators: int) -> ParameterEstimate:
    """`swing_m` is each tank's fastest rise or fall in an hour."""
    first_box_m = FIRST_BOX * swing_m + LEAST_BOX_M
    prior = np.concatenate([[DEMAND, FRICTION], [SPEED] * actuators, DRIFT * swing_m + 1e-4])
    if not misses:
        return ParameterEstimate(np.zeros(len(prior)), first_box_m)
    errors_m, demand_m = (
        np.array([residual.error_m for residual in misses]),
        np.array([residual.demand_m for residual in misses]),
    )
    slopes = np.array([np.hstack([residual.slopes, np.diag(residual.hours)]) for residual in misses]) * prior
    # Else a run of bad forecasts would pass for a fault of the file, above all where there is only one tank to go by.
    if _is_explained_by_demand(errors_m, demand_m):
        slopes[..., 1:] = 0

    # The noise is the demand's error, which moves all tanks together, and each tank's own. Both are estimated too.
    demand_variance, own_variance = 1 / 3, (first_box_m / 2) ** 2
    for _ in range(3):
        noise = demand_variance * demand_m[:, :, None] * demand_m[:, None, :] + np.diag(own_variance)
        weights = np.linalg.inv(noise)
        weighed = weights @ slopes
        found = _significant(np.einsum("htp,htq->pq", slopes, weighed), np.einsum("ht,htp->p", errors_m, weighed))
        left_m = errors_m - slopes @ found
        g = demand_variance * np.einsum("ht,htu,hu->h", demand_m, weights, left_m)
        demand_variance = (1 / 3 + g @ g) / (1 + len(g))
        own_variance = ((first_box_m / 2) ** 2 + ((left_m - g[:, None] * demand_m) ** 2).sum(axis=0)) / (1 + len(g))

    scaled_m = demand_m / own_variance
    g = ((scaled_m * left_m).sum(axis=1) / ((scaled_m * demand_m).sum(axis=1) + 1e-9)).clip(-1, 1)
    recent_m = np.abs(left_m - g[:, None] * demand_m)[-DAY_H:]  # the error set holds all of these
    fading_m = FIRST_BOX * swing_m / (1 + len(misses) / FADING_H)
    return ParameterEstimate(
        (found * prior).clip(-4 * prior, 8 * prior),
        np.maximum(recent_m.max(axis=0), fading_m) + LEAST_BOX_M,
        least_reach=float(np.clip(1.25 * np.abs(g).max(), 0.5, 1)),
    )


def _is_explained_by_demand(errors_m: Array, demand_m: Array) -> bool:
    """Whether every hour's residuals are what some demand within its bound would have caused."""
    g = ((errors_m * demand_m).sum(axis=1) / ((demand_m**2).sum(axis=1) + 1e-12)).clip(-1, 1)
    return bool((np.abs(errors_m - g[:, None] * demand_m) <= CURVATURE * np.abs(demand_m) + LEAST_BOX_M).all())


def _significant(information: Array, evidence: Array) -> Array:
    """Ridge regression with a prior of 1, less the parameters that chance could explain, the weakest first."""
    kept, found = list(range(len(evidence))), np.zeros(len(evidence))
    while kept:
        covariance = np.linalg.inv(information[np.ix_(kept, kept)] + np.eye(len(kept)))
        estimate = covariance @ evidence[kept]
        scores = np.abs(estimate) / np.sqrt(np.diag(covariance))
        if scores.min() >= SIGNIFICANT:
            found[kept] = estimate
            break
        del kept[int(scores.argmin())]
    return found
