"""The trigger levels of a study, as plain data. Times of day are minutes from midnight, by the clock on the wall."""

from typing import NamedTuple

from pydantic import BaseModel

STEP_M = 0.05  # every level is a multiple of this


class Setting(NamedTuple):
    """The pump starts below `on_m` and stops above `off_m`. A period that ends before it begins passes midnight."""

    pump: str
    tank: str
    day_type: int
    since: int
    until: int
    on_m: float
    off_m: float
    # The period's last minutes, in which the next period would undo a start or a stop too soon.
    no_start_minutes: int = 0
    no_stop_minutes: int = 0


class DayType(BaseModel):
    name: str  # as in "Jun-Sep Mon-Fri"
    price_per_kwh: list[float]  # in equal parts of the day, as the tuner expected them


class Outage(NamedTuple):
    """One that comes every day."""

    pump: str
    since: int
    until: int


class Calendar(BaseModel):
    """For each hour of the run, and on to the end of its last week."""

    day_type: list[int]
    shift: list[int]  # the minutes by which summer time has put the wall clock ahead of EPANET's


class TriggerTable(BaseModel):
    """Without settings, the file's own rules are kept."""

    settings: list[Setting]
    day_types: list[DayType]
    calendar: Calendar
    pumps: list[str]  # all of the network's
    daily_outages: list[Outage] = []
    dated_outages_s: list[tuple[str, int, int]] = []  # a pump, from and until, in seconds of the run
    why_kept: str = ""
    # By limit, the hours or times in the tuner's checks: with demand high or low all week, and in ordinary weeks.
    missed_at_bounds: dict[str, int] = {}
    missed_otherwise: dict[str, int] = {}
    market_days: int = 0  # how far back the mean of market prices goes; 0 under a tariff
