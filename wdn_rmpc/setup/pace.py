"""Give up on work that nobody asked for by name, once it shows that it would take long."""

import time

PATIENCE_S = 180.0  # of processor time
TRIAL_S = 30.0  # before any verdict, as the first hours are not typical
JUDGED_H = 168  # whoever asks for a longer run expects to wait for it


class TooSlowError(Exception):
    def __init__(self, expected_s: float) -> None:
        super().__init__(expected_s)
        self.expected_s = expected_s


class Pace:
    """Of so many simulated hours, on this thread."""

    def __init__(self, hours: int) -> None:
        self._hours, self._began_s = hours, time.thread_time()

    def check(self, done_h: int) -> None:
        spent_s = time.thread_time() - self._began_s
        expected_s = spent_s * self._hours / done_h
        if done_h < self._hours and spent_s >= TRIAL_S and expected_s >= PATIENCE_S:
            raise TooSlowError(expected_s)
