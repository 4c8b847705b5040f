"""The weights of the problem and the effort of its search, each with its reason.

Penalties are in units of the problem's *scale*: the cost of all scheduled pumps for an hour at the highest price.
"""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1)]


class Parameters(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", validate_default=True, allow_inf_nan=False)

    # Costs beside the bill.
    start_h: Positive = 0.04  # of the plan's mean bill: a start wears a pump, and none is made to save pennies
    last_start_h: Positive = 0.1  # likewise, for a start that leaves none in hand to answer an error with
    departure: Share = 0.02  # of a pump's bill, while it does other than last planned: near ties then stay as they were
    terminal_share: Share = 0.5  # of the water's mean cost: what is left at the end displaces the cheapest pumping
    unmet_h: Positive = 300.0  # scales for an hour's demand that is not delivered: it is worse than any low pressure

    # A premium on the terminal value, where the pumps barely keep up.
    busy_shares: tuple[Share, Share] = (0.8, 0.95)  # of the time for which they run: from which it counts, and in full
    weeks_held: Count = 4  # a tank that sinks though its pumps never rest should hold the loss of so many weeks
    premium: Positive = 1.5  # times the cost of pumping the water in the dearest hour
    premium_depth: Share = 0.1  # of the tank: it is worth that so far under the level that it should hold
    premium_steps: Positive = 3.0  # and rises to so many times that depth, as a station's last litres cost the most

    half_weight_h: Positive = 8.0  # a penalty so far ahead weighs half, as further decisions can still avoid it

    # Penalties on the levels, for each hour.
    level_step_m: Positive = 0.1  # so much of a back-off costs one scale, or less in a tank that moves slowly
    slight_m: Positive = 0.02  # so much of a later hour's back-off is made good before that hour comes
    slight_weight: Share = 0.1  # and so costs only this share
    urgency: Positive = 4.0  # the guarded hours weigh so much more, as no later decision can put them right
    band_weight: Positive = 4.0  # for leaving the band, on top of the 1 for using the back-off
    dry_weight: Positive = 20.0  # and for running dry, on top of both
    dry_share: Share = 0.02  # of a tank's depth: the level that counts as running dry
    fading_m: Positive = 0.3  # so far out, a metre costs half: one tank is not held at the cost of all the rest
    # Of its weight is left to a tank that no station can hold: while it has water worth keeping, and once it is empty.
    out_of_reach: tuple[Share, Share] = (0.02, 1e-4)

    # Penalties on pressures, pumps' ranges and caps, for each hour and unit of margin.
    margin_weight: Positive = 2.0  # for using the back-off
    limit_weight: Positive = 8.0  # on top, for passing the limit
    cap_weight: Positive = 400.0  # in its place for a cap or a trip, so that it usually outweighs a dry tank

    # Back-offs beside what the feedback needs.
    carried: Share = 0.75  # of a back-off goes on into an hour with the pumps flat out: errors seldom push one way long
    margin_back_off: Positive = 0.15  # units, for what the levels' errors do to a margin

    # Sequential linear programming.
    trust_radius: Share = 0.35  # of an hour for a switch, and twice that for a new pattern, which is rougher
    speed_radius: Share = 0.04  # a speed's step at a trust radius of 1; flow is far from linear in speed
    steps: Count = 3  # two more for a new pattern, and one more for each doubling of the rounds past `first_rounds`
    corrections: Count = 2  # of a step that keeps less than half of its promise
    least_gain_h: Positive = 0.015  # of the plan's mean bill: no step is made for less, divided by a search's rounds

    # The search for new patterns.
    interval_h: Count = 6  # between searches; a plan that is refined each hour goes stale slowly
    small_size: Count = 6500  # options times nodes; at four times this, searches are half as frequent and as long
    first_rounds: Count = 3  # for a first plan, unless the study says: later hours go on improving it
    foresight_rounds: Count = 30  # in its place for `foresight`, whose first plan is carried out as it is
    extra_rounds: Count = 2  # while the penalty has grown; three times as many for a first plan
    growth: Positive = 1.2  # a penalty that has grown to so many times the last search's calls for another at once
    shortfall: Positive = 0.1  # scales, on top of that: less is not worth a search
    stiffness: Positive = 8.0  # in rounding, an hour's pumping beyond a limit costs so many hours of it, each hour
    source_stiffness: tuple[Positive, Positive] = (100.0, 0.1)  # likewise for a source's hourly change; daily volume
    coupled: Share = 0.3  # of a station's range of flow: another that moves it by so much is in series, or on its main
    spare_share: Share = 0.5  # in rounding, of the cost of water pumped too early: refinement trims the rest
    beam_width: Count = 16
