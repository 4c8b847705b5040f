"""Look for one pipe that is shut where the file has it open, or the reverse."""

from dataclasses import replace

import networkx as nx
import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.estimation.estimate import Estimate, estimate_of
from wdn_rmpc.estimation.fit import INDEPENDENT, Fit
from wdn_rmpc.estimation.replay import Replayer
from wdn_rmpc.estimation.unknowns import SPREAD, with_changes
from wdn_rmpc.estimation.zones import Zones
from wdn_rmpc.network.elements import Network
from wdn_rmpc.network.inp import Inp, row
from wdn_rmpc.network.reader import network_from
from wdn_rmpc.signals.history.series import Point

MOST_CANDIDATES = 40
CLEAR_GAIN, SLIGHT_LOSS = 0.5, 0.05  # in the logarithm of each interval's likelihood
STRANGE = 6.0  # a fit that departs so far from the file may stand in for a valve


def suspect_pipes(fit: Fit, found: Estimate, has_failed: bool) -> list[int]:
    """Pipes in series, if a fit with their other status is clearly better, or as good with far smaller changes."""
    if not fit.record.is_gauged.any():  # too little is known to name one
        return []
    if not (has_failed or _departure(found) > STRANGE) or not (ranked := _likeliest(fit)):
        return []
    (pipes, gain), network, sample = ranked[0], fit.network, fit.sample()
    if not has_failed and gain < -CLEAR_GAIN * INDEPENDENT:
        return []
    changed = network_from(_with_other_status(network.inp, network, pipes[0]), join_tanks=False)
    own, other = (estimate_of(Fit(Zones.of(each, sample), sample).run()) for each in (network, changed))
    is_simpler = _departure(own) > max(3 * _departure(other), STRANGE)
    return pipes if other.score - own.score > (-SLIGHT_LOSS if is_simpler else CLEAR_GAIN) else []


def _departure(found: Estimate) -> float:
    """The largest square of a change in its spreads, of those that a valve could be mistaken for."""
    kinds = ("roughness", "floor", "source", "setting", "area")
    return max((value / SPREAD[kind]) ** 2 for (kind, _, _), value in found.values.items() if kind in kinds)


def _with_other_status(inp: Inp, network: Network, link: int) -> Inp:
    name = network.links[link]
    inp = inp.drop("STATUS", lambda line: line.tokens[0] == name)
    return inp.add("STATUS", [row(name, "Closed" if network.link_open[link] else "Open")])


def _likeliest(fit: Fit) -> list[tuple[list[int], float]]:
    """Pipes in series, with what their other status would gain in the logarithm of the likelihood; the best first.

    A finished fit has bent the roughness and the pumps to make up for such a pipe, so each is tried on the file's own
    numbers, from which the fit is then made again as far as it is linear.
    """
    network, record, at, linear = fit.network, fit.record, fit.typical.situations, fit.linear
    values = fit.hydraulic_values
    fitted = Replayer(network, with_changes(fit.inp, network, values), record, fit.zones).solve(at, fit.demands_lps)
    is_undone = np.array([unknown.kind == "roughness" for unknown in fit.unknowns])
    reference = with_changes(fit.inp, network, {u: value for u, value in values.items() if u.kind != "roughness"})
    covariance = fit.normal.posterior(fit.is_taken)[1]

    def likelihood(observed: Array) -> float:
        evidence = replace(linear, observed=observed).evidence(fit.cautious)
        return float(evidence @ covariance @ evidence - np.einsum("ki,kij,kj->", observed, fit.cautious, observed)) / 2

    as_fitted, gains = likelihood(linear.observed), []
    for pipes in _candidates(fit, reference):
        changed = Replayer(network, _with_other_status(reference, network, pipes[0]), record, fit.zones)
        outputs = changed.solve(at, fit.demands_lps)
        if np.isnan(outputs).mean() < 0.2:
            change = fit.typical.by_interval(np.nan_to_num(outputs - fitted)[..., None], fit.comparison.instant_shares)
            observed = linear.observed - change[..., 0] - fit.slopes @ (fit.values * is_undone)
            gains.append((pipes, likelihood(observed) - as_fitted))
    return sorted(gains, key=lambda each: -each[1])


def _candidates(fit: Fit, inp: Inp) -> list[list[int]]:
    """The shut pipes, and those that carry most and whose shutting cuts nobody off."""
    network, record = fit.network, fit.record
    stores = [*network.reservoirs, *(tank.node for tank in network.tanks)]
    ends = np.where(np.isin(network.link_ends, stores), stores[0], network.link_ends).tolist()
    bridges = {frozenset(each) for each in nx.bridges(nx.MultiGraph(ends))}
    pipes = [
        link
        for link, (name, kind) in enumerate(zip(network.links, network.link_kind, strict=True))
        if kind == "pipe" and name not in network.actions and link not in record.links
        if frozenset(ends[link]) not in bridges
    ]
    metered = replace(record, gauges=[Point("flow", network.links[link]) for link in pipes])
    flows_lps = Replayer(network, inp, metered, fit.zones).solve(fit.typical.situations, fit.demands_lps)
    mean_lps = np.nan_to_num(np.abs(flows_lps[:, len(network.tanks) :])).mean(axis=0)
    groups: dict[float, list[int]] = {}
    for i in np.argsort(-mean_lps):
        if network.link_open[pipes[i]]:
            groups.setdefault(round(mean_lps[i], 3), []).append(pipes[i])
    shut = [[link] for link in pipes if not network.link_open[link]]
    return [*shut[: MOST_CANDIDATES // 2], *groups.values()][:MOST_CANDIDATES]
