"""A tariff that is written as bands in a study file."""

from collections.abc import Mapping

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.time_of_use.labels import Label, LabelReader, Topic, UnclearLabel
from wdn_rmpc.signals.time_of_use.rates import Rate

_TOPICS: dict[str, Topic] = {"hours": "minutes", "days": "days", "months": "dates"}


def written_rate(texts: Mapping[str, str], price_per_kwh: float, labels: LabelReader, table: str, number: int) -> Rate:
    """From the `hours`, `days` and `months` of a band. `table` is where the bands stand, for messages."""
    label = Label()
    for key, text in texts.items():
        try:
            label &= labels.read(text, _TOPICS[key])
        except UnclearLabel as complaint:
            raise InputError(f"{table}.{number}.{key}: '{text}' {complaint}") from None
    if label.season:
        raise InputError(
            f"{table}.{number}: the months of the season '{label.season}' are not known. "
            f'Give them under [prices.seasons], as in {label.season} = "Jun-Sep".'
        )
    if label.when.is_never:
        raise InputError(f"{table}.{number}: its hours, days and months leave no time at all. Correct one.")
    return Rate(label.when, price_per_kwh, f"band {number}")
