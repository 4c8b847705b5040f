"""Every setting of a study, with its default and its allowed range."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from wdn_rmpc.config.history_settings import HistorySettings, TagSettings
from wdn_rmpc.config.live_settings import LiveSettings
from wdn_rmpc.config.operating_settings import Outage, SourceSettings, TargetSettings, ValveSettings
from wdn_rmpc.config.price_settings import PriceSettings
from wdn_rmpc.config.section import Date, Section, TableSettings
from wdn_rmpc.control.registry import default_controllers, kind_of
from wdn_rmpc.control.solvers import SOLVERS
from wdn_rmpc.control.tuning import Tuning
from wdn_rmpc.errors import suggest

FORMAT = 2
MAX_DAYS = 3660
MAX_HORIZON_H = 168
NAME_PATTERN = r"^\w[\w.-]{0,59}$"  # names become folders and files

Share = Annotated[float, Field(ge=0, le=1)]
Speed = Annotated[float, Field(ge=0.1, le=1.5)]
Minutes = Annotated[int, Field(ge=0, le=720)]
Starts = Annotated[int, Field(ge=1, le=24)]
Kilowatts = Annotated[float, Field(gt=0)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
Pressure = Annotated[float, Field(ge=0, le=500)]


class DemandSettings(TableSettings):
    error: Share = 0.1
    start: Date | None = None
    forecast: str | None = None
    forecast_column: str | None = None
    scale: bool | None = None  # to the file's mean; by default in a run, and not in a plan


class DriveSettings(Section):
    """A station takes from [pumps] whatever it leaves unset."""

    drive: Literal["variable", "fixed"] | None = None
    min_speed: Speed | None = None
    max_speed: Speed | None = None
    max_starts: Starts | None = None
    min_run_minutes: Minutes | None = None
    min_rest_minutes: Minutes | None = None
    start_gap_seconds: int | None = Field(default=None, ge=0, le=3600)
    fixed_speed: Speed | None = None
    efficiency_curve: Literal["generic", "flat"] | None = None
    duty_flow_lps: float | None = Field(default=None, gt=0, le=100_000)
    drive_efficiency: float | None = Field(default=None, ge=0.5, le=1)
    drive_price: float | None = Field(default=None, gt=0, le=1e12)  # for one pump, installed
    min_flow_share: Share | None = None
    max_flow_share: float | None = Field(default=None, ge=0.1, le=10)
    use_standby: bool | None = None


class PumpSettings(DriveSettings):
    drive: Literal["variable", "fixed"] = "variable"
    ideal: bool = False
    max_total_kw: Kilowatts | None = None


class StationSettings(DriveSettings):
    pumps: list[str] | None = Field(default=None, min_length=1)
    control: bool | None = None
    max_kw: Kilowatts | None = None


class BandSettings(Section):
    min_fill: Share | None = None
    max_fill: Share | None = None


class TankSettings(Section):
    min_level_m: float | None = None
    max_level_m: float | None = Field(default=None, allow_inf_nan=True)
    steer: bool | None = None
    tag: str | None = Field(default=None, min_length=1)
    state: str | None = Field(default=None, min_length=1)
    targets: list[TargetSettings] | None = Field(default=None, max_length=1000)


class PressureSettings(Section):
    min_m: Pressure | None = None
    nodes: dict[str, Pressure] = Field(default_factory=dict)
    gauges: list[str] = Field(default_factory=list)


class RobustSettings(Section):
    coverage: float = Field(default=1.0, ge=0.5, le=1)
    hours: int = Field(default=1, ge=1, le=MAX_HORIZON_H)
    first_rounds: int | None = Field(default=None, ge=1, le=10_000)
    rounds: int = Field(default=1, ge=1, le=1000)
    start_cost: float | None = Field(default=None, ge=0)


class IdentificationSettings(Section):
    days: int = Field(default=14, ge=4, le=365)
    seed: Seed = 0


class Scenario(Section):
    name: str = Field(pattern=NAME_PATTERN)
    demand: Literal["random", "high", "low", "uneven", "zonal"] = "random"
    plant: str | None = Field(default=None, min_length=1)
    burst_lps: float = Field(default=0.0, ge=0, le=100_000)
    burst_node: str | None = None
    burst_hour: int = Field(default=30, ge=0)
    burst_hours: int = Field(default=6, ge=1)
    pipe_ageing: float = Field(default=0.0, ge=0, le=0.5)
    pump_wear: float = Field(default=0.0, ge=0, le=0.5)
    calibration_error: float = Field(default=0.0, ge=0, le=0.5)
    sensor_noise_m: float = Field(default=0.0, ge=0, le=1)
    sensor_noise_share: Share = 0.0
    sensor_faults: Share = 0.0
    generators: list[Annotated[list[float], Field(min_length=2, max_length=2)]] | None = None


class Study(Section):
    """A network or a linear model, with prices, limits, scenarios and controllers."""

    format: int = FORMAT
    name: str = "study"
    network: str | None = None
    linear: str | None = None
    model: str | None = None
    published: str | None = None
    controllers: list[str] | None = Field(default=None, min_length=1, max_length=50)
    days: int = Field(default=7, ge=1, le=MAX_DAYS)
    block_days: int | None = Field(default=None, ge=1, le=MAX_DAYS)
    seeds: list[Seed] = Field(default=[1], min_length=1, max_length=1000)
    start: Date | None = None
    patterns_begin: Literal["start", "monday"] = "start"
    horizon_hours: int = Field(default=24, ge=2, le=MAX_HORIZON_H)
    end_levels: Literal["free", "start"] = "free"
    solver: str = "auto"
    join_tanks: bool = True
    prices: PriceSettings = PriceSettings()
    demand: DemandSettings = DemandSettings()
    pumps: PumpSettings = PumpSettings()
    band: BandSettings = BandSettings()
    pressure: PressureSettings = PressureSettings()
    robust: RobustSettings = RobustSettings()
    identification: IdentificationSettings = IdentificationSettings()
    stations: dict[str, StationSettings] = Field(default_factory=dict)
    tanks: dict[str, TankSettings] = Field(default_factory=dict)
    history: HistorySettings = HistorySettings()
    tags: dict[str, TagSettings] = Field(default_factory=dict)
    live: LiveSettings | None = None
    valves: dict[str, ValveSettings] = Field(default_factory=dict)
    sources: dict[str, SourceSettings] = Field(default_factory=dict)
    outages: list[Outage] = Field(default_factory=list, max_length=1000)
    scenarios: list[Scenario] = Field(default=[Scenario(name="default")], min_length=1, max_length=100)

    _source: str = PrivateAttr("the study")
    _flagged: frozenset[str] = PrivateAttr(frozenset())

    @property
    def source(self) -> str:
        """The file that messages about these settings name."""
        return self._source

    @property
    def flagged(self) -> frozenset[str]:
        """The keys that were set on the command line."""
        return self._flagged

    @property
    def hours(self) -> int:
        return 24 * self.days

    @property
    def days_into_patterns(self) -> int:
        return self.start.weekday() if self.start and self.patterns_begin == "monday" else 0

    @property
    def controller_names(self) -> list[str]:
        return self.controllers or default_controllers(has_network=self.linear is None)

    @property
    def tuning(self) -> Tuning:
        robust = self.robust
        return Tuning(
            self.horizon_hours,
            robust.hours,
            robust.coverage,
            self.solver,
            robust.first_rounds,
            robust.rounds,
            robust.start_cost,
        )

    @model_validator(mode="before")
    @classmethod
    def _ideal_in_format_1(cls, data: Any) -> Any:
        if isinstance(data, dict) and data.get("format") == 1 and isinstance(pumps := data.get("pumps", {}), dict):
            return data | {"pumps": {"ideal": True} | pumps}
        return data

    @field_validator("format")
    @classmethod
    def _readable(cls, version: int) -> int:
        if not 1 <= version <= FORMAT:
            raise ValueError(f"this version of wdn-rmpc reads formats 1 to {FORMAT}. Upgrade it")
        return version

    @field_validator("controllers")
    @classmethod
    def _known_controllers(cls, names: list[str]) -> list[str]:
        return list(dict.fromkeys(kind_of(name).name for name in names))

    @field_validator("solver")
    @classmethod
    def _known_solver(cls, name: str) -> str:
        if name not in SOLVERS:
            raise ValueError(f"there is no such solver. {suggest(name, SOLVERS)}")
        return name

    @field_validator("seeds", "scenarios")
    @classmethod
    def _each_once(cls, items: list[Any]) -> list[Any]:
        names = [str(getattr(item, "name", item)).casefold() for item in items]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"'{twice[0]}' stands twice. Give each once")
        return items

    @model_validator(mode="after")
    def _one_plant(self) -> Self:
        if self.network is None and self.linear is None:
            raise ValueError('it names no network. Add --network FILE, or network = "file.inp" in the study')
        if self.network is not None and self.linear is not None:
            raise ValueError("give either a network or a linear model, not both")
        if self.linear and (names := [name for name in self.controller_names if kind_of(name).needs_network]):
            raise ValueError(
                f"a linear model has no rules or pumps of its own. Leave '{names[0]}' out of the controllers"
            )
        return self
