"""How far a plan may be trusted, in a flag and a sentence."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from wdn_rmpc.planning.draft import Draft, Request
from wdn_rmpc.planning.evidence import NEEDED_H, Check, why_unproven, with_check
from wdn_rmpc.planning.risks import Risk


class Assurance(NamedTuple):
    guaranteed: bool
    hours: int
    verdict: str
    unproven: str  # why the bounds on the errors cannot be relied on now, whatever the risks within them
    checks: list[Check]

    @classmethod
    def of(cls, request: Request, draft: Draft, risks: Sequence[Risk]) -> Self:
        clock, checks = request.clock, _checks(request, draft)
        unproven = _doubt(request, draft) or why_unproven(checks, request.readings.now_s)
        hours = 0 if unproven else min([draft.envelope.covered_h, *(risk.hour for risk in risks)])
        if risks:
            verdict = f"LIMITS NOT GUARANTEED{f' after {clock.label(hours)}' if hours else ''}."
            verdict += f" Besides the risks, {unproven}." if unproven else ""
        elif unproven:
            verdict = f"LIMITS NOT GUARANTEED. The plan keeps them if errors stay within their bounds, but {unproven}."
        else:
            span = f"the next {hours} hours" if hours > 1 else "the next hour"
            verdict = f"Limits are guaranteed for {span}, to {clock.label(hours)}, if errors stay within their bounds"
            verdict += " and flows are corrected each hour." if hours > 1 else "."
            if hours < request.setup.study.horizon_hours:
                verdict += " Later hours keep a reserve, and rely on a new plan each hour."
        return cls(not (risks or unproven), hours, verdict, unproven, checks)


def _checks(request: Request, draft: Draft) -> list[Check]:
    readings, previous, estimated = request.readings, request.previous, request.reported.estimated
    read = {
        name: (readings.now_s - row.age_s, row.level_m)
        for name, row, sensor in zip(request.model.tanks, readings.rows, draft.after.sensors, strict=True)
        if sensor.fault in ("", "jump", "at odds") and name in readings.given
    }
    checks = with_check(previous.checks, previous.courses, read, readings.now_s) if previous else []
    if estimated and len(checks) < NEEDED_H:
        first_s = checks[0][0] if checks else readings.now_s + 1
        checks = [check for check in estimated.checks(readings.now_s) if check[0] < first_s] + checks
    return checks


def _doubt(request: Request, draft: Draft) -> str:
    reported = request.reported
    for name, sensor in zip(request.model.tanks, draft.after.sensors, strict=True):
        if sensor.fault and name in draft.envelope.levels_m:
            return f"the level of tank {name} is in doubt"
    if reported.disobeyed:
        return f"{reported.disobeyed[0]} did not follow the last plan"
    used = [spell.link for spell in draft.spells if spell.link in reported.tripped]
    return f"it counts on {used[0]}, which may have tripped" if used else ""
