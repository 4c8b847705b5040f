"""Bayesian linear regression on many intervals, whose noise is estimated too, and which keeps only what is proven.

    observed[k] = slopes[k] · x + disturbances[k] · d[k] + e[k]

x has a standard normal prior. The disturbances d[k], such as each zone's random demand, and the outputs' own errors
e[k] are independent from one interval to the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array

OUTLIER = 3.0  # standard deviations, beyond which a residual loses weight
GROSS = 10.0  # times the usual error, as when EPANET has settled on a false solution
EVIDENCE = 3.0  # the logarithm of the Bayes factor that a cause needs: odds of 20 to 1
PRIOR_INTERVALS = 4  # what a first guess of a variance counts for


@dataclass
class Noise:
    """The variances, which `update` moves towards their maximum likelihood."""

    first_own: Array  # by output
    least_own: Array
    first_disturbed: Array  # by disturbance

    def __post_init__(self) -> None:
        self.own, self.disturbed = self.first_own.copy(), self.first_disturbed.copy()
        self.is_pooled = True  # far from the fit, the output that fits worst must not be written off as noisy
        self.outlying: Array | float = 0.0  # by interval and output: what an outlier is allowed on top

    def weights(self, disturbances: Array, known: Array, is_seen: Array, inflation: Array | float = 1.0) -> Array:
        """The inverse of each interval's covariance, of which `known` is the part that is not estimated.

        `inflation` multiplies the outputs' own variances.
        """
        covariance = known + (disturbances * self.disturbed) @ disturbances.transpose(0, 2, 1)
        both, outputs = is_seen[:, :, None] & is_seen[:, None, :], np.arange(len(self.own))
        covariance *= both
        covariance[:, outputs, outputs] += inflation * (self.own + self.outlying)
        return np.linalg.inv(covariance) * both

    def suspect(self, errors: Array, is_seen: Array) -> None:
        """Errors that are far larger than their output's usual one start as outliers, or the fit would bend to them."""
        usual = np.ma.median(np.ma.array(np.abs(errors), mask=~is_seen), axis=0).filled(0)
        is_gross = errors**2 > GROSS**2 * (usual**2 + self.own)
        self.outlying = np.maximum(self.outlying, np.where(is_gross, errors**2, 0))

    def update(self, residuals: Array, weights: Array, disturbances: Array, is_fitted: Array, spent: Array) -> None:
        """MacKay's fixed point. `spent` is the share of each disturbance's evidence that the fit has used up."""
        weighed, precision = np.einsum("kij,kj->ki", weights, residuals), np.einsum("kii->ki", weights)
        is_seen = precision > 0
        left_out = weighed / np.where(is_seen, precision, 1)  # each residual, given the interval's others
        allowed = 1 / np.where(is_seen, precision, 1) - self.outlying
        self.outlying = np.where(is_seen, left_out**2 / OUTLIER**2 - allowed, 0).clip(0)

        def moved(variance: Array, first: Array, pull: Array, information: Array) -> Array:
            seen = variance * information[is_fitted].sum(axis=0)
            return (variance**2 * (pull[is_fitted] ** 2).sum(axis=0) + PRIOR_INTERVALS * first) / (
                seen + PRIOR_INTERVALS
            )

        self.own = np.maximum(moved(self.own, self.least_own, weighed, precision), self.least_own)
        if self.is_pooled:
            self.own = self.least_own * np.median((self.own / self.least_own)[is_seen.any(axis=0)])
        pull = np.einsum("kid,ki->kd", disturbances, weighed)
        information = np.einsum("kid,kid->kd", disturbances, weights @ disturbances) * (1 - spent)
        self.disturbed = moved(self.disturbed, self.first_disturbed, pull, information)


class Normal(NamedTuple):
    """The normal equations of x, without its prior."""

    information: Array
    evidence: Array

    def tempered(self, factor: float) -> "Normal":
        return Normal(self.information / factor, self.evidence / factor)

    def posterior(self, is_taken: Array) -> tuple[Array, Array]:
        """The mean and the covariance, with the terms that are not taken held at zero."""
        block, covariance = np.ix_(is_taken, is_taken), np.zeros(self.information.shape)
        covariance[block] = np.linalg.inv(self.information[block] + np.eye(int(is_taken.sum())))
        return covariance @ self.evidence, covariance


def added(normal: Normal, is_taken: Array, candidates: Sequence[int]) -> Array:
    """Forward selection: the strongest of these terms is taken, for as long as one has evidence."""
    is_taken, left = is_taken.copy(), [term for term in candidates if not is_taken[term]]
    while left:
        mean, covariance = normal.posterior(is_taken)
        crossed = normal.information[left]
        information = normal.information[left, left] - ((crossed @ covariance) * crossed).sum(axis=1)
        scores = evidence_for(normal.evidence[left] - crossed @ mean, information)
        if scores.max() < EVIDENCE:
            break
        is_taken[left.pop(int(scores.argmax()))] = True
    return is_taken


def evidence_for(pull: Array, information: Array) -> Array:
    """The logarithm of the Bayes factor for one further term, from what the others leave of its normal equation."""
    precision = 1 + information.clip(0)
    return (pull**2 / precision - np.log(precision)) / 2


def pruned(normal: Normal, is_taken: Array, groups: Sequence[tuple[Array, float]]) -> Array:
    """Backward elimination: the weakest of these groups of terms is dropped, until each has the evidence it needs."""
    is_taken, (mean, covariance) = is_taken.copy(), normal.posterior(is_taken)

    def evidence(terms: Array) -> float:  # the Savage-Dickey ratio
        own = covariance[np.ix_(terms, terms)]
        return float(mean[terms] @ np.linalg.solve(own, mean[terms]) + np.linalg.slogdet(own)[1]) / 2

    left = [(terms, needed) for terms, needed in groups if is_taken[terms].all()]
    while left:
        scores = [evidence(terms) - needed for terms, needed in left]
        if min(scores) >= 0:
            break
        terms, _ = left.pop(int(np.argmin(scores)))
        gain = np.linalg.solve(covariance[np.ix_(terms, terms)], covariance[terms]).T
        mean, covariance = mean - gain @ mean[terms], covariance - gain @ covariance[terms]
        is_taken[terms] = False
    return is_taken
