"""When the stations go back to the file's own rules."""

import pytest

from wdn_rmpc.control.hydraulic.handback import CHEAPER, SAFER, Harm, reason

NONE = Harm(0, 0.0, 0.0, 0, 0, 0.0, 0)


def dry(hours, in_reach=True, unmet_m3=0.0):
    return NONE._replace(unmet_m3=unmet_m3, dry=hours, dry_in_reach=hours * in_reach, outside=hours)


@pytest.mark.parametrize(
    ("planned", "ruled", "advantage", "why"),
    [
        (NONE, NONE, 0.1, ""),
        (NONE, NONE, -0.1, CHEAPER),
        (NONE._replace(outside=1), NONE, 0.5, SAFER),
        (dry(18), dry(20), 0.1, SAFER),  # hardly better, and the rules answer a dry tank at once
        (dry(4), dry(20), -0.1, ""),
        (dry(24, in_reach=False), dry(24, in_reach=False), 0.1, ""),  # nobody can hold that tank
        (dry(20, unmet_m3=50), dry(20, unmet_m3=400), -0.1, ""),
        (dry(18, unmet_m3=399), dry(20, unmet_m3=400), 0.1, SAFER),
        (NONE._replace(outside=1, short_of_targets_m=0.2), NONE._replace(outside=1, short_of_targets_m=2.0), -0.1, ""),
    ],
)
def test_the_rules_take_over_only_where_they_do_as_well(planned, ruled, advantage, why):
    assert reason(planned, ruled, smoothed_advantage=advantage, has_failed=False, is_planning=True) == why
