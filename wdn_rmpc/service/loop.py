"""One scan of the service: read, archive, plan if it is time, command, and say how things stand."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, NamedTuple

from wdn_rmpc.config.schema import Study
from wdn_rmpc.errors import InputError, one_line
from wdn_rmpc.model.history import HOUR_S
from wdn_rmpc.service.archive import Archive
from wdn_rmpc.service.issued import Issued
from wdn_rmpc.service.obedience import GRACE_S, Obedience
from wdn_rmpc.service.peak import Peak
from wdn_rmpc.service.picture import BLIND_S, Picture
from wdn_rmpc.service.site import Site, file_stamps
from wdn_rmpc.service.sources import LinkError, Source
from wdn_rmpc.service.worker import Order, Worker
from wdn_rmpc.setup.progress import Observer

DEADLINE_S = 600  # for making a plan
AGAIN_S = 300  # after one has failed
OVERDUE_S = 900  # a plan is current for its first hour, and this much more
HOLD_S = 120  # switches wait so long for a plan that is being made, which may well undo them
FEW_PRICES_H = 6

Mode = Literal["advising", "control", "local"]


@dataclass(frozen=True)
class Status:
    """What the last scan found. Other threads read it."""

    site: Site
    writes: bool
    now_s: int
    scanned: float  # on this machine's monotonic clock
    mode: Mode
    since_s: int
    why_local: str
    plan: Issued | None
    is_current: bool
    is_linked: bool
    is_archiving: bool
    cautions: list[str]
    levels_m: dict[str, float]
    is_on: dict[str, bool | None]
    counts: dict[str, int]


class Pending(NamedTuple):
    future: Future[str]
    asked_s: int
    why: str


class Service:
    """It has no clock of its own: whoever calls `scan` says what time it is."""

    def __init__(
        self,
        load: Callable[[], Study],
        connect: Callable[[Site], Source],
        archive: Archive,
        worker: Worker,
        observer: Observer,
        now_s: int,
        writes: bool = False,
    ) -> None:
        self.archive, self._load, self._connect, self._worker = archive, load, connect, worker
        self._observer, self._writes = observer, writes
        study = load()
        self._stamps, self._site = file_stamps(study), Site.of(study)
        self._source, self._picture, self._obedience = connect(self._site), Picture(self._site, now_s), Obedience()
        self._peak = Peak(archive)
        self._faults: dict[str, str] = {}  # by the step that failed
        self._counts: Counter[str] = Counter()
        self._pending: Pending | None = None
        self._plan = next(iter(archive.plans(math.inf, 1)), None)
        self._expires_s = self._due_s = 0.0
        self._is_void = False
        self._reason = "the service started"  # for a plan that is wanted at once
        self._planned_for: tuple[list[str], ...] = ([], [], [])
        self._asked: dict[str, float] = {}  # the settings of the last scan
        self._sent: dict[str, float] = {}  # by tag, while in control
        self._cautions: list[str] = []
        self._absent_s = (archive.last_reading_s() or now_s, now_s)  # from the last service's end to this one's start
        self._obedience.strayed = now_s - self._absent_s[0] > GRACE_S
        self._mode, self._since_s = self._recalled_mode(now_s)
        self.status: Status = self._status(now_s, "the service is starting")

    @property
    def planning(self) -> Future[str] | None:
        return self._pending.future if self._pending else None

    def scan(self, now_s: int) -> int:
        """Gives the time of the next scan."""
        if now_s < self.status.now_s - GRACE_S:
            self._void("the clock was put back")
        self._reload(is_retry="study" in self._faults and now_s >= self._due_s)
        self._read(now_s)
        self.archive.flush(now_s)
        self._collect(now_s)
        self._order(now_s)
        self._collect(now_s)
        why_local = self._command(now_s)
        self._record(now_s, why_local)
        self.archive.flush(now_s)
        self.status = self._status(now_s, why_local)
        step_s = self._site.live.scan_seconds
        times_s = [(now_s // step_s + 1) * step_s, self._due_s, *(self._plan.switches_s(now_s) if self._plan else ())]
        return math.ceil(min(time_s for time_s in times_s if time_s > now_s))

    def close(self) -> None:
        self._worker.stop()
        self._source.close()

    def _void(self, reason: str) -> None:
        """Neither the last plan is to be carried out, nor one that is being made."""
        self._reason, self._expires_s, self._is_void, self._obedience.strayed = reason, 0, True, True

    def _reload(self, is_retry: bool) -> None:
        if (stamps := file_stamps(self._site.study)) == self._stamps and not is_retry:
            return
        self._stamps = stamps
        try:
            site = Site.of(self._load())
            source = self._connect(site)
        except (InputError, OSError) as error:
            self._faults["study"] = f"A changed file cannot be used, so the study stays as it was. {one_line(error)}"
            return
        self._source.close()
        self._faults.pop("study", None)
        self._site, self._source, self._picture = site, source, self._picture.under(site)
        self._reason = "the study or the prices changed"
        if self._asked.keys() != site.controlled.top_settings.keys():  # the plan is for other pumps
            self._asked = {}
            self._void(self._reason)

    def _read(self, now_s: int) -> None:
        try:
            logs = self._source.read(now_s)
        except LinkError as error:
            self._faults["link"] = str(error)
            self._void("the readings came back")  # what the pumps do meanwhile is not known
            return
        self._faults.pop("link", None)
        self._picture.update(logs)
        self.archive.add_readings(logs, self._picture.state_tags)
        if self._site.controlled.limits.charge_per_kw_day:
            self._peak.note(self._site, now_s, self._picture.power_kw(now_s))
        if surprises := self._obedience.check(now_s, self._asked, self._picture, was_commanded=bool(self._sent)):
            self._reason = self._reason or f"{', '.join(surprises)} switched against the plan"

    def _order(self, now_s: int) -> None:
        if self._pending or "link" in self._faults:
            return
        site, picture, obedience, plan = self._site, self._picture, self._obedience, self._plan
        if now_s >= self._due_s:
            obedience.try_again(now_s)
        circumstances = self._unavailable(), sorted(obedience.refusals), picture.blind(now_s)
        if circumstances != self._planned_for:
            self._reason = self._reason or "a pump or a gauge went out of service, or came back"
        if not self._reason and now_s < self._due_s:
            return
        self._note_residuals(now_s)
        # A plan that was not followed says nothing of the model or the pumps, and one for other pumps is a poor start.
        follows_on = not obedience.strayed and circumstances[0] == self._planned_for[0]
        previous = plan.text if plan and follows_on else None
        order = Order(site.study, site.local(now_s), self.archive.path, circumstances[0], previous, self._peak.power_kw)
        if self.archive.fault:  # it lacks the latest readings
            running = [name for name in site.controlled.top_settings if picture.is_on(name)]
            order = order._replace(
                archive=None, levels_m=picture.levels_m(now_s), running=running if picture.state_tags else None
            )
        self._pending = Pending(self._worker.submit(order.make), now_s, self._reason or "hourly")
        self._reason, self._planned_for, self._is_void = "", circumstances, False

    def _collect(self, now_s: int) -> None:
        if not (pending := self._pending) or not (pending.future.done() or now_s >= pending.asked_s + DEADLINE_S):
            return
        self._pending = None
        if not pending.future.done():
            failure = f"It overran its {DEADLINE_S // 60} minutes, and was stopped."
        elif isinstance(error := pending.future.exception(), Exception):
            failure = one_line(error)
        else:
            self._adopt(Issued(pending.future.result(), pending.asked_s, pending.why))
            return
        if not (pending.future.done() and isinstance(pending.future.exception(), InputError)):
            self._worker.stop()  # it may be stuck or damaged, and the next is a new one
        self._faults["plan"], self._due_s = f"No new plan could be made. {failure}", now_s + AGAIN_S
        self._counts["failed_plans"] += 1

    def _adopt(self, plan: Issued) -> None:
        self._plan, self._due_s = plan, plan.edges_s[1]
        if not self._is_void:
            self._expires_s, self._obedience.strayed = plan.edges_s[1] + OVERDUE_S, False
        self._faults.pop("plan", None)
        self._counts["plans"] += 1
        self.archive.add("plans", plan.asked_s, plan.why, plan.text)

    def _note_residuals(self, now_s: int) -> None:
        """How far each level is from the last plan's prediction, if the pumps ran as it had them."""
        plan = self._plan
        if not plan or self._obedience.strayed or not 0 <= now_s - plan.edges_s[1] <= GRACE_S:
            return
        for tank, level_m in self._picture.levels_m(now_s, within_s=GRACE_S).items():
            if predicted_m := plan.levels_m(tank):
                is_inside = plan.levels_m(tank, "_low")[1] <= level_m <= plan.levels_m(tank, "_high")[1]
                self.archive.add("residuals", now_s, tank, level_m - predicted_m[1], is_inside)

    def _unavailable(self) -> list[str]:
        refused = {name for name, each in self._obedience.refusals.items() if each.is_out}
        return sorted((self._picture.unavailable | refused) & set(self._site.controlled.top_settings))

    def _why_local(self, now_s: int) -> str:
        """Empty if the plan is to be carried out."""
        plan, refusals = self._plan, self._obedience.refusals
        if "link" in self._faults:
            return "there are no readings"
        if not plan or now_s >= self._expires_s:
            return (
                "a plan is being made" if self._pending and "plan" not in self._faults else "there is no current plan"
            )
        if plan.is_local:
            return "the plan expects them to do at least as well"
        if blind := self._picture.blind(now_s):
            return f"{blind[0]} has had no good reading for {BLIND_S // 3600} hours"
        for name, refusal in refusals.items():
            if not refusal.is_out or plan.data["risks"]:  # the plant's own controls may yet run it
                return f"{name} {refusal.what}"
        if "plan" in self._faults:  # no new plan does without the pump, and the plant's own controls may start another
            for name in self._unavailable():
                if any(run.name == name and run.off_s > now_s for run in plan.runs):
                    return f"the last plan counts on {name}, which is out of service"
        if self._pending and self._mode == "local":
            return "a plan is being made"
        return ""

    def _command(self, now_s: int) -> str:
        """The heartbeat goes last, and only if every command was taken. Gives the reason if there is none."""
        why_local, plan, pending = self._why_local(now_s), self._plan, self._pending
        if not (pending and now_s < pending.asked_s + HOLD_S and self._asked):
            self._asked = plan.settings(self._site.controlled.top_settings, now_s) if plan else {}
        for name in self._asked.keys() & self._unavailable():
            self._asked[name] = 0.0
        self._faults.pop("write", None)
        if why_local or not self._writes:
            self._sent = {}
            return why_local
        values = self._site.commands(self._asked)
        try:
            self._source.write(values)
            for tag, value in values.items():
                if self._sent.get(tag) != value:
                    self.archive.add("commands", now_s, tag, value)
            self._source.beat()
        except LinkError as error:
            self._faults["write"], self._sent = str(error), {}
            return "a command could not be sent"
        if not self._sent:
            self._obedience.begin_anew()
        self._sent = values
        return ""

    def _record(self, now_s: int, why_local: str) -> None:
        """Changes of the mode and of the cautions go to the archive and the log."""
        mode: Mode = "local" if why_local else "control" if self._writes else "advising"
        events = []
        if mode != self._mode and not (self._pending and not self._counts and now_s < self._pending.asked_s + GRACE_S):
            self._mode, self._since_s = mode, now_s
            events.append(("mode", mode + f": {why_local}" * bool(why_local)))
        cautions = list(dict.fromkeys(self._needs_a_person(now_s)))
        events += [("caution", text) for text in cautions if text not in self._cautions]
        events += [("cleared", text) for text in self._cautions if text not in cautions]
        self._cautions = cautions
        for kind, text in events:
            self.archive.add("events", now_s, kind, text)
            with suppress(OSError):  # the log may be on the disk that is full
                self._observer.say(f"{self._site.local(now_s):%Y-%m-%d %H:%M} {kind.capitalize()}: {text}")

    def _needs_a_person(self, now_s: int) -> Iterator[str]:
        label, plan = self._site.label, self._plan
        yield from filter(None, [*self._faults.values(), self.archive.fault])
        left_s, begun_s = self._absent_s
        if begun_s - left_s > max(GRACE_S, 2 * self._site.live.scan_seconds) and now_s < begun_s + HOUR_S:
            yield f"The service was not running from {label(left_s)} to {label(begun_s)}."
        for name, each in self._obedience.refusals.items():
            yield f"{self._site.titled(name)} {each.what} at {label(each.time_s)}. An hourly plan will try it again."
        if "link" not in self._faults:
            yield from self._picture.cautions()
        if plan and now_s < self._expires_s:
            yield from (*plan.data["risks"], *plan.data["cautions"])
            known = [hour["price_known"] for hour in plan.data["hours"][:FEW_PRICES_H]]
            if not all(known):
                end = f"run out at {label(plan.edges_s[known.index(0)])}" if known[0] else "have run out"
                yield f"The prices {end}, and the day before stands in. Renew the price file."

    def _recalled_mode(self, now_s: int) -> tuple[Mode, int]:
        """After a restart so quick that the PLC has not noticed, the mode goes on."""
        rows = self.archive.query("SELECT text, time_s FROM events WHERE kind = 'mode' ORDER BY rowid DESC LIMIT 1")
        if rows and now_s - self._absent_s[0] <= GRACE_S:
            return rows[0][0].partition(":")[0], rows[0][1]
        return "local", now_s

    def _status(self, now_s: int, why_local: str) -> Status:
        is_linked = "link" not in self._faults
        return Status(
            site=self._site,
            writes=self._writes,
            now_s=now_s,
            scanned=time.monotonic(),
            mode="local" if why_local else self._mode,
            since_s=self._since_s,
            why_local=why_local,
            plan=self._plan,
            is_current=now_s < self._expires_s,
            is_linked=is_linked,
            is_archiving=not self.archive.fault,
            cautions=self._cautions,
            levels_m=self._picture.levels_m(now_s) if is_linked else {},
            is_on={
                name: self._picture.is_on(name) if is_linked else None for name in self._site.controlled.top_settings
            },
            counts=dict(self._counts),
        )
