"""A study as the service uses it: opened, checked for live work, and watched for changes."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Self

from wdn_rmpc.config.live_settings import LiveSettings, PumpTags
from wdn_rmpc.config.resolve import open_network
from wdn_rmpc.config.schema import Study
from wdn_rmpc.errors import InputError, suggest
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.setup.history import assets_of, matcher_of
from wdn_rmpc.setup.meters import Meters
from wdn_rmpc.signals.history.series import Point
from wdn_rmpc.signals.history.tags import Matcher


@dataclass(frozen=True)
class Site:
    study: Study
    controlled: ControlledNetwork
    matcher: Matcher
    zone: tzinfo

    @classmethod
    def of(cls, study: Study) -> Self:
        controlled = network_to_serve(study)
        zone, is_known = Meters.of(study, controlled).clock(study)
        if not (zone and is_known):
            raise InputError(
                f"{study.source}: a service must know the plant's time zone. Add --timezone, as in Europe/London."
            )
        for name in study.live.pumps if study.live else ():
            if name not in controlled.top_settings:
                raise InputError(
                    f"{study.source}: live.pumps: no scheduled pump, bypass or valve is named '{name}'. "
                    + suggest(name, controlled.top_settings)
                )
        return cls(study, controlled, matcher_of(study, assets_of(controlled.network)), zone)

    @property
    def live(self) -> LiveSettings:
        return self.study.live or LiveSettings()

    @property
    def tanks(self) -> list[str]:
        return [tank.name for tank in self.controlled.network.tanks]

    @property
    def pumps(self) -> list[str]:
        """Those that are scheduled."""
        return [pump.name for station in self.controlled.stations for pump in station.pumps]

    @property
    def read_tags(self) -> list[str]:
        return [name for name, tag in self.matcher.given.items() if tag] + self.live.availability_tags

    def titled(self, name: str) -> str:
        return f"{'Pump' if name in self.pumps else 'Valve'} {name}"

    def local(self, time_s: float) -> datetime:
        return datetime.fromtimestamp(time_s, self.zone)

    def label(self, time_s: float) -> str:
        return f"{self.local(time_s):%a %H:%M}"

    def commands(self, settings: Mapping[str, float]) -> dict[str, float]:
        """By tag. Speeds come first, so that a pump starts at its own. One that rests keeps its last."""
        speeds, switches = {}, {}
        for name, setting in settings.items():
            tags = self.live.pumps[name]
            switches[str(tags.command)] = float(setting > 0)
            if tags.speed and setting:
                speeds[tags.speed] = round(setting * tags.full_speed, 5)
        return speeds | switches

    def check_mapped(self, writes: bool) -> None:
        """For OPC UA, where only the study's tags are read."""
        source, live = self.study.source, self.live
        uses = [*live.written_tags, *live.availability_tags, *(tank.tag for tank in self.study.tanks.values())]
        uses += [name for name, settings in self.study.tags.items() if not settings.ignore]
        for tag in (tag for tag in live.written_tags if uses.count(tag) > 1):
            raise InputError(f"{source}: the tag '{tag}' is written, and has a second use. Give each use its own tag.")
        needed = [Point("level", name) for name in self.tanks] + [Point("state", name) for name in self.pumps]
        for quantity, name in (point for point in needed if point not in self.matcher.taken):
            raise InputError(
                f'{source}: no tag gives the {quantity} of {name}. Add [tags.NAME] with {quantity} = "{name}".'
            )
        if not writes:
            return
        if not live.heartbeat:
            raise InputError(f"{source}: --write needs a tag for the heartbeat. Give it as heartbeat under [live].")
        for name in self.controlled.top_settings:
            if not live.pumps.get(name, PumpTags()).command:
                raise InputError(
                    f'{source}: --write needs a tag for {name}. Give it as command under [live.pumps."{name}"].'
                )
        for name in driven_pumps(self.controlled):
            if not live.pumps[name].speed:
                raise InputError(
                    f'{source}: --write needs a tag for {name}. Give it as speed under [live.pumps."{name}"], '
                    'or set drive = "fixed" if the pump has no drive.'
                )


def network_to_serve(study: Study) -> ControlledNetwork:
    if not (controlled := open_network(study)):
        raise InputError(f"{study.source}: a linear model has no plant to serve. Give a study of an .inp file.")
    return controlled


def driven_pumps(controlled: ControlledNetwork) -> list[str]:
    pairs = zip(controlled.stations, controlled.limits.drives, strict=True)
    return [pump.name for station, drive in pairs for pump in station.pumps if not drive.fixed]


def file_stamps(study: Study) -> list[tuple[int, int] | None]:
    """They change when the study, its network or its prices do."""
    names = [study.source, study.network, study.prices.file, *study.prices.station_files.values()]
    return [file_stamp(Path(name)) for name in names if name]


def file_stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size
