"""The [prices] table of a study."""

from pydantic import Field

from wdn_rmpc.config.section import TableSettings


class PriceSettings(TableSettings):
    day_ahead: bool = False
    demand_charge_per_kw: float | None = Field(default=None, ge=0)
    billing_days: int | None = Field(default=None, ge=1, le=366)
