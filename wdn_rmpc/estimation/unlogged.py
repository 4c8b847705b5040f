"""The states of pumps and valves that are not logged, from what they do to the levels.

Left to the file's controls, such a link falls out of step as soon as its real trigger levels differ, and the fit then
blames the demand.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.estimation.linearisation import compared
from wdn_rmpc.estimation.record import Record, switch_logs
from wdn_rmpc.estimation.replay import Replayer, prepared
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.premises import level_premises
from wdn_rmpc.signals.history.series import History, Point, Series

MOST_LINKS = 8
CLEAR = 0.3  # of the distance between on and off: an interval that is further from both had a switch in it
MOSTLY = 0.7  # the share of the intervals that must be clear, or else the levels do not tell


def with_inferred_states(network: Network, history: History, cut: Callable[..., Record]) -> History:
    """For links that the file switches by a level. `cut` is `record_of`, for a history and its `parts`."""
    switched = [
        name for name, actions in network.actions.items() if any(level_premises(network, action) for action in actions)
    ]
    logged = switch_logs(network, history)
    for name in [name for name in switched if network.links.index(name) not in logged][:MOST_LINKS]:
        if network.links.index(name) in switch_logs(network, history):  # it follows one that was just worked out
            continue
        # Whole hours show a state through more noise, but a small tank's inlet may switch in most of them.
        point, by_quarters = Point("state", name), partial(cut, parts=4)
        if series := _inferred(network, history, cut, point) or _inferred(network, history, by_quarters, point):
            note = f"The state of {name} is not logged, and is worked out from the levels."
            history = replace(history, series=history.series | {point: series}, notes=[*history.notes, note])
    return history


def _inferred(network: Network, history: History, cut: Callable[[History], Record], point: Point) -> Series | None:
    tanks, inflows_lps = len(network.tanks), []
    if len(record := cut(history)) < 2 or not record.is_gauged.any():
        return None
    span_s = record.start_s[[0, -1]] + [0, record.length_s]
    for state in (0.0, 1.0):
        held = Series(str(point), span_s, np.full(2, state), np.inf, is_held=True)
        record = cut(replace(history, series=history.series | {point: held}))
        comparison = compared(network, record, Replayer(network, prepared(network, record, None), record, None).run())
        inflows_lps.append(comparison.modelled[:, :tanks])
    effects_lps = inflows_lps[1] - inflows_lps[0]
    sizes = (effects_lps**2).sum(axis=1)
    if not (tells := sizes > np.quantile(sizes, 0.75) / 4).any():  # it does nothing while its tank is full
        return None
    shares = ((comparison.measured[:, :tanks] - inflows_lps[0]) * effects_lps).sum(axis=1)[tells] / sizes[tells]
    off, on = _two_levels(shares)
    is_clear = np.minimum(np.abs(shares - off), np.abs(shares - on)) < CLEAR * (on - off)
    if not 0.5 < on - off < 2 or is_clear.mean() < MOSTLY:
        return None
    times_s, is_on = record.start_s[tells][is_clear] + record.length_s / 2, shares[is_clear] > (off + on) / 2
    times_s, is_on = np.concatenate([span_s[:1], times_s, span_s[1:]]), np.concatenate([is_on[:1], is_on, is_on[-1:]])
    return Series("the levels", times_s, is_on.astype(float), 4.0 * record.length_s, is_held=True)


def _two_levels(shares: Array) -> tuple[float, float]:
    """They are 0 and 1 only if the file's demand and flows are right."""
    off, on = np.quantile(shares, [0.05, 0.95])
    for _ in range(5):
        is_on = shares > (off + on) / 2
        off, on = np.median(shares[~is_on]), np.median(shares[is_on]) if is_on.any() else off
    return float(off), float(on)
