"""From some weeks' amounts to the year's, by the regression estimator of survey sampling."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from wdn_rmpc.assessment.predictors import Predictors
from wdn_rmpc.assessment.weeks import WEEKS


@dataclass(frozen=True)
class Estimate:
    value: float
    variance: float
    freedom: float  # the degrees of freedom of that variance

    @classmethod
    def of_year(cls, by_week: pd.Series, predictors: Predictors) -> Self:
        """The fit's total over the year, plus the mean residual for every week.

        The variance is that of predicting a year with its own errors in the demand: the fit's, and 52 new residuals'.
        """
        known, amounts = predictors.by_week[by_week.index], by_week.to_numpy()
        inverse = np.linalg.pinv(known, rcond=1e-9)
        to_residuals = np.eye(len(known)) - known @ inverse
        weights = predictors.of_year @ inverse + WEEKS * to_residuals.mean(axis=0)
        freedom = round(to_residuals.trace())
        residuals = to_residuals @ amounts
        scatter = np.square(residuals).sum() / freedom
        if len(amounts) == WEEKS:
            # No week is left out, so what drifts with the season is no error. Successive differences leave the rest.
            scatter = np.square(np.diff(residuals)).mean() / 2
        return cls(float(weights @ amounts), float(scatter * (weights @ weights + WEEKS)), freedom)

    def less(self, other: Self) -> Self:
        """Taken as independent, with the Welch-Satterthwaite degrees of freedom."""
        variance = self.variance + other.variance
        doubt = self.variance**2 / self.freedom + other.variance**2 / other.freedom
        return type(self)(self.value - other.value, variance, variance**2 / doubt if doubt else self.freedom)

    @property
    def range(self) -> tuple[float, float]:
        """95%, by Student's t."""
        half = float(stdtrit(self.freedom, 0.975) * np.sqrt(self.variance))
        return self.value - half, self.value + half


def saving(before: pd.Series, after: pd.Series, predictors: Predictors) -> Estimate:
    """From two options' weekly costs. Where both ran the same weeks, what the weeks do to both cancels."""
    if before.index.equals(after.index):
        return Estimate.of_year(before - after, predictors)
    return Estimate.of_year(before, predictors).less(Estimate.of_year(after, predictors))
