"""How the outputs change with the levels along a trajectory: the time-varying A[k] of

x[k+1] - x̄[k+1] = A[k] (x[k] - x̄[k]) + (the effect of the moves in hour k)
"""

from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.hydraulic.output_map import FAR
from wdn_rmpc.control.hydraulic.prediction import AT_WALL_M, NEAR_H, Predictor, Trajectory

NUDGE_M = 0.05  # a level's step in a difference: enough to stand out from the solver's own error
HELD_H = 6  # the most hours that share one linearisation, on a large network


class Linearisation(NamedTuple):
    A: Array  # (hours, tanks, tanks)
    slopes: Array  # (hours, tanks, outputs): per metre of each tank's level
    moves: dict[tuple[int, ...], Array]  # the change in the outputs by each sort of move, filled in as they are tried

    @classmethod
    def of(cls, predictor: Predictor, along: Trajectory) -> "Linearisation":
        """By differences, at each hour's main step. A full or empty tank is cut off, and so has no effect."""
        output_map, main = predictor.output_map, along.main_steps
        levels_m, count = along.steps.levels_m[main], len(output_map.top_m)
        room_m = np.array([output_map.top_m - levels_m, levels_m - output_map.bottom_m])
        is_free, like = room_m.min(axis=0) > AT_WALL_M, _alike_hours(predictor, along)
        hours, tanks = np.nonzero(is_free & (like == np.arange(len(main)))[:, None])
        nudges_m = (np.where(room_m[0] > room_m[1], 1, -1) * np.minimum(NUDGE_M, room_m.max(axis=0) / 2))[hours, tanks]
        steps, rise_m = main[hours], np.eye(count)[tanks] * nudges_m[:, None]
        nudged, before = (
            predictor.probe(along, steps, along.line_ups[steps], along.speeds[steps], rise_m),
            along.outputs[steps],
        )
        straight_m = (output_map.volume_equivalent(levels_m[hours] + rise_m) - along.levels_m[steps]).sum(axis=1)
        sound = np.minimum(nudged[:, -1], before[:, -1]) >= FAR
        slopes = np.zeros((len(main), count, along.outputs.shape[1]))
        slopes[hours[sound], tanks[sound]] = ((nudged - before) / straight_m[:, None])[sound]
        slopes = slopes[like] * is_free[..., None]

        # A higher tank takes less and gives more to the others. The implicit step stays stable for tanks side by side.
        own, rates = np.eye(count, dtype=bool), slopes[:, :, output_map.rise].transpose(0, 2, 1)
        rates = np.where(own, rates.clip(max=0), rates.clip(0))
        given = np.where(own, 0, rates * output_map.area_m2[:, None]).sum(axis=1) / output_map.area_m2
        rates[:, own] = np.minimum(rates[:, own], -given)
        A = np.linalg.inv(own - rates * along.by_hour(np.ones(len(along.hour)))[:, None, None])
        return cls(np.where(A > 1e-4, A, 0), slopes, {})


def _alike_hours(predictor: Predictor, along: Trajectory) -> Array:
    """For each hour, the one whose slopes it takes. On a large network, a recent one with the same pumps will do."""
    like = np.arange(len(along.main_steps))
    if predictor.is_large:
        running = along.line_ups[along.main_steps] > 0
        for hour in like[NEAR_H:].tolist():
            before = like[hour - 1]
            if hour - before < HELD_H and (running[hour] != running[before]).mean() <= 0.25:
                like[hour] = before
    return like
