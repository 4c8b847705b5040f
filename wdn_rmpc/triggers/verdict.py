"""Hold trigger levels against the file's own rules, on the same weeks of demand."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.triggers.demands import ORDINARY_WEEKS
from wdn_rmpc.triggers.trials import BAND, DRY, OUTAGES, POWER, PRESSURE, SOURCES, TARGETS, UNMET, Score

WORTHWHILE = 0.005  # a smaller saving is lost in the adjustment for stored water
MISS_WORTH = 0.003  # of a week's cost: what it is worth to miss a limit for one hour less in the checks
# Rules that switch at a limit's very edge miss it for a few hours in some weeks. That is no reason to pay more.
_BY_CHANCE = dict.fromkeys((BAND, DRY, UNMET, PRESSURE), 6) | dict.fromkeys((TARGETS, OUTAGES, POWER, SOURCES), 0)


class Yardstick(NamedTuple):
    checks: Sequence[Array]  # weeks of demand, with the ordinary ones last
    rules: Sequence[Score]  # in each
    least_cost: float  # stands in for that of a week, where the rules cost next to nothing

    @property
    def unit_cost(self) -> float:
        return max(abs(ordinary_cost(self.rules)), self.least_cost, 1e-9)

    def rank(self, scores: Sequence[Score]) -> tuple[int, bool, float]:
        """The least is the best."""
        merit = ordinary_cost(scores) / self.unit_cost + MISS_WORTH * missed(scores).total()
        return self.worse_at(scores).total(), not self.is_gain(scores), merit

    def by_zone(self, scores: Sequence[Score]) -> tuple[Array, Array]:
        """The cost, and the worth of the misses."""
        costs = np.mean([score.costs for score in scores[-ORDINARY_WEEKS:]], axis=0) / self.unit_cost
        return costs, MISS_WORTH * np.sum([score.missed_in for score in scores], axis=(0, 1))

    def worst(self, scores: Sequence[Score]) -> int:
        """The check that is furthest behind the rules, or else the one with the most misses."""
        worse, pairs = self.worse_at(scores), zip(scores, self.rules, strict=True)
        behind = [sum(max(own.missed[limit] - theirs.missed[limit], 0) for limit in worse) for own, theirs in pairs]
        return int(np.argmax(behind if worse else [score.misses for score in scores]))

    def worse_at(self, scores: Sequence[Score]) -> Counter[str]:
        """The misses beyond the rules': in all checks together and, for the gravest limits, in each one."""
        worse = missed(scores) - missed(self.rules)
        for own, theirs in zip(scores, self.rules, strict=True):
            worse += Counter({limit: max(own.missed[limit] - theirs.missed[limit], 0) for limit in (BAND, DRY, UNMET)})
        return worse

    def is_gain(self, scores: Sequence[Score]) -> bool:
        return self.saved(scores) > WORTHWHILE * self.unit_cost or self.is_safer(scores)

    def saved(self, scores: Sequence[Score]) -> float:
        return ordinary_cost(self.rules) - ordinary_cost(scores)

    def is_safer(self, scores: Sequence[Score]) -> bool:
        """Whether the rules miss some limit in every ordinary week, and the levels far less."""
        pairs = list(zip(scores, self.rules, strict=True))[-ORDINARY_WEEKS:]
        return any(
            all(2 * own.missed.get(limit, 0) + by_chance < theirs.missed.get(limit, 0) for own, theirs in pairs)
            for limit, by_chance in _BY_CHANCE.items()
        )


def why_keep_rules(weeks: Sequence[tuple[Yardstick, Sequence[Score]]]) -> str:
    """Empty if the levels are better."""
    if worse := dict.fromkeys(limit for yardstick, scores in weeks for limit in yardstick.worse_at(scores)):
        return f"the best levels that were found do worse on {' and '.join(worse)}"
    saved = sum(yardstick.saved(scores) - WORTHWHILE * yardstick.unit_cost for yardstick, scores in weeks)
    if saved > 0 or any(yardstick.is_safer(scores) for yardstick, scores in weeks):
        return ""
    return f"no levels were found that keep the limits as well and save {WORTHWHILE:.1%} or more"


def ordinary_cost(scores: Sequence[Score]) -> float:
    return float(np.mean([score.costs.sum() for score in scores[-ORDINARY_WEEKS:]]))


def missed(scores: Sequence[Score]) -> Counter[str]:
    return sum((Counter(score.missed) for score in scores), Counter())
