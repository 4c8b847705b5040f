"""The recent starts and stops of a variable-speed station's pumps, and what they allow now."""

import math
from collections.abc import Collection

from wdn_rmpc.model.limits import Drive
from wdn_rmpc.model.switching import DAY_H
from wdn_rmpc.network.elements import HOUR_S

DAY_S = DAY_H * HOUR_S


class Starts:
    """Pumps go by their links. Every answer is for `now_s`."""

    def __init__(self, links: Collection[int], drive: Drive) -> None:
        self._most = drive.max_starts
        self.run_s, self.rest_s = round(drive.min_run_h * HOUR_S), round(drive.min_rest_h * HOUR_S)
        self.binds = bool(self._most or self.run_s or self.rest_s)
        self.now_s = 0
        self.running: Collection[int] = ()
        self._switched_s = dict.fromkeys(links, -DAY_S)
        self._starts_s: dict[int, list[int]] = {link: [] for link in links}

    def note(self, running: Collection[int]) -> None:
        for link in set(running) ^ set(self.running):
            self._switched_s[link] = self.now_s
            if link in running:
                self._starts_s[link] = [*self._recent_s(link), self.now_s]
        self.running = running

    def held_s(self, link: int) -> int:
        """For how long the pump has to stay as it is."""
        if link in self.running:
            return max(self._switched_s[link] + self.run_s - self.now_s, 0)
        return max(self._switched_s[link] + self.rest_s - self.now_s, self.next_start_s(link))

    def next_start_s(self, link: int) -> int:
        """Until the limit on starts allows another."""
        recent_s = self._recent_s(link)
        return recent_s[0] + DAY_S - self.now_s if self._most and len(recent_s) >= self._most else 0

    def cycle_s(self, link: int) -> float:
        """The time between starts that makes those in hand last. It is 0 until two thirds are spent."""
        recent_s = self._recent_s(link)
        if not self._most or 3 * len(recent_s) < 2 * self._most:
            return 0.0
        in_hand = self._most - len(recent_s)
        return max((start_s + DAY_S - self.now_s) / (in_hand + i + 1) for i, start_s in enumerate(recent_s))

    def next_change_s(self) -> float:
        """Until a pump that is held is free again."""
        return min(filter(None, map(self.held_s, self._starts_s)), default=math.inf)

    def _recent_s(self, link: int) -> list[int]:
        return [start_s for start_s in self._starts_s[link] if start_s + DAY_S > self.now_s]
