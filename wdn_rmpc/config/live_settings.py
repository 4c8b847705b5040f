"""The [live] table of a study: where `serve` finds the plant, and the tags that it may write."""

from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import Field, model_validator

from wdn_rmpc.config.section import Section

TagName = Annotated[str, Field(min_length=1)]


class PumpTags(Section):
    """Of a pump, or of a scheduled bypass or valve."""

    command: TagName | None = None
    speed: TagName | None = None
    full_speed: float = Field(default=1.0, gt=0)  # what is written for a relative speed of 1
    available: TagName | None = None


class LiveSettings(Section):
    url: str | None = None
    namespace: int = Field(default=2, ge=0, le=65535)
    scan_seconds: int = Field(default=30, ge=1, le=300)
    heartbeat: TagName | None = None
    pumps: dict[str, PumpTags] = Field(default_factory=dict)

    @property
    def written_tags(self) -> list[str]:
        of_pumps = [tag for tags in self.pumps.values() for tag in (tags.command, tags.speed)]
        return [tag for tag in (*of_pumps, self.heartbeat) if tag]

    @property
    def availability_tags(self) -> list[str]:
        return [tags.available for tags in self.pumps.values() if tags.available]

    @model_validator(mode="after")
    def _plain_url(self) -> Self:
        """The whole table is checked, since the message on a single key would repeat a password."""
        if self.url is None:
            return self
        if "@" in self.url:
            raise ValueError("a user and a password go in the environment, and not in the url. Take them out")
        parts = urlsplit(self.url)
        if parts.scheme != "opc.tcp" or not parts.hostname or not parts.port:
            raise ValueError('write the url as in "opc.tcp://scada:4840"')
        return self
