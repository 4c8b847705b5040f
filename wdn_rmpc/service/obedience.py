"""Whether the pumps do as they were told, or advised."""

from collections.abc import Mapping
from typing import NamedTuple

from wdn_rmpc.service.picture import Picture
from wdn_rmpc.signals.history.series import Point

GRACE_S = 120  # for a start, a stop or a ramp
SPEED_TOLERANCE = 0.03
RETRY_S = 1800  # at the least


class Refusal(NamedTuple):
    what: str  # the rest of a sentence that begins with the pump's name
    is_out: bool  # it does not run, and a plan can do without it
    time_s: int


class Obedience:
    """`strayed` says that the plant has departed from the plan, so that its predictions cannot be held against it."""

    def __init__(self) -> None:
        self.refusals: dict[str, Refusal] = {}
        self.strayed = False
        self._was_on: dict[str, bool | None] = {}
        self._differs_s: dict[str, int] = {}

    def check(self, now_s: int, asked: Mapping[str, float], picture: Picture, was_commanded: bool) -> list[str]:
        """Against the settings of the last scan. Gives the pumps that have just switched against them."""
        self._differs_s = {name: since_s for name, since_s in self._differs_s.items() if name in asked}
        surprises = []
        for name, setting in asked.items():
            is_on, was_on = picture.is_on(name), self._was_on.get(name)
            self._was_on[name] = is_on
            is_off_speed = bool(is_on) and abs(picture.value(Point("speed", name)) - setting) > SPEED_TOLERANCE
            if is_on is None or (is_on == (setting > 0) and not is_off_speed):
                self._differs_s.pop(name, None)
                continue
            has_switched = was_on is not None and was_on != is_on and is_on != (setting > 0)
            if has_switched:
                self.strayed = True
                surprises.append(name)
            has_tripped = has_switched and not is_on
            if has_tripped or now_s - self._differs_s.setdefault(name, now_s) >= GRACE_S:
                self.strayed = True
                if was_commanded and name not in self.refusals:
                    self.refusals[name] = Refusal(_refused(is_on, setting, has_tripped), not is_on, now_s)
        return surprises

    def try_again(self, now_s: int) -> None:
        self.refusals = {name: each for name, each in self.refusals.items() if now_s < each.time_s + RETRY_S}

    def begin_anew(self) -> None:
        """As control is taken: a pump has its whole time to answer."""
        self._differs_s.clear()
        self._was_on.clear()


def _refused(is_on: bool, setting: float, has_tripped: bool) -> str:
    if not is_on:
        return "stopped against its command" if has_tripped else "ignored its command to start"
    return "ignored its command for a speed" if setting else "ignored its command to stop"
