"""How much work a decision may take. It is counted in about seconds, and no clock is read, so a run can be repeated."""

from typing import NamedTuple

import numpy as np

from wdn_rmpc.control.hydraulic.options import size_of
from wdn_rmpc.control.hydraulic.prediction import Predictor
from wdn_rmpc.control.hydraulic.search import Effort
from wdn_rmpc.control.state import LastDecision
from wdn_rmpc.model.history import DAY_H

HOURLY_S, SAVED_S = 0.36, 8.0  # the work that each hour may take on average, and the most that is saved up
WHOLE_RUN_S = 450.0  # a run of months has less for each hour
OVERDRAFT_S = 3.0  # the most debt with which a new shortfall gets a search
DEEP_DEBT_S = 12.0  # which shows that tuning keeps having to mend the plan
RUINOUS_S = 40.0  # each time so much debt puts one more hour between tunings
SOONEST_H, SIZE_PER_H = 8, 10_000
KEEP_UP_S, SEARCH_S, SEARCH_NODE_S = 0.13, 1.3, 0.0035
FIRST = Effort(rounds=3, most_rounds=10, patience=2, work_s=8.0)
LATER = Effort(rounds=1, most_rounds=3, patience=2, work_s=SAVED_S)
# Where nothing is uncertain and the plan reaches the run's end, the first one is carried out as it is.
FIRST_AND_LAST = Effort(rounds=200, most_rounds=200, patience=60, work_s=35.0)


class Budget(NamedTuple):
    predictor: Predictor
    last: LastDecision | None
    run_hours: int

    @property
    def credit_s(self) -> float:
        hourly_s = min(HOURLY_S, WHOLE_RUN_S / self.run_hours)
        return min(self.last.credit_s + hourly_s * self.last.age_h, SAVED_S) if self.last else 0.0

    def left_s(self, spent_s: float) -> float:
        """The first decision leaves no debt."""
        return self.credit_s - spent_s if self.last else 0.0

    @property
    def rarest_h(self) -> float:
        """The hours between searches that are made on credit. A plan in trouble gets them sooner."""
        if self.credit_s > 0 or not self.last:
            return 0
        in_trouble = self.last.handed_back or self.credit_s < -DEEP_DEBT_S
        return float(np.clip(size_of(self.predictor) / SIZE_PER_H, SOONEST_H if in_trouble else DAY_H / 2, DAY_H))

    def allows_tuning(self, searched_h: int) -> bool:
        return searched_h % (1 + max(-self.credit_s, 0) // RUINOUS_S) == 0

    def allows_search(self, shortfall: float) -> bool:
        """For a new shortfall, in units of the objective's scale. The larger it is, the more may be borrowed."""
        return shortfall > 0 and self.credit_s + min(shortfall, OVERDRAFT_S) > 0

    def from_rules(self, is_final: bool) -> Effort:
        """For a search that has no plan to start from."""
        if self.last:
            return FIRST._replace(most_rounds=3, work_s=self._search_s)
        return FIRST_AND_LAST if is_final else FIRST

    def from_plan(self) -> Effort:
        return LATER._replace(work_s=self._search_s)

    @property
    def _search_s(self) -> float:
        """With too little, a new pattern would stay too rough to compete."""
        return max(self.credit_s, SEARCH_S, min(SEARCH_NODE_S * len(self.predictor.network.nodes), SAVED_S / 2))
