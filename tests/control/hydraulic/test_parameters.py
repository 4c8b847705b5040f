"""The numbers that steer the controller are checked, whether they come from its class or from a study."""

import math

import pytest
from pydantic import ValidationError

import wdn_rmpc
from wdn_rmpc.control.hydraulic.parameters import Parameters


@pytest.mark.parametrize("value", [-1, math.nan, math.inf, "many"])
def test_no_parameter_may_be_negative_or_other_than_a_finite_number(value):
    for name in Parameters.model_fields:
        with pytest.raises(ValidationError, match=name):
            Parameters(**{name: value})


@pytest.mark.parametrize(
    ("name", "value"),
    [("first_rounds", 0), ("first_rounds", 1.5), ("terminal_share", 1.01), ("fading_m", 0), ("no_such_name", 1)],
)
def test_counts_shares_and_names_are_checked(name, value):
    with pytest.raises(ValidationError, match=name):
        Parameters(**{name: value})


def test_parameters_cannot_be_changed_past_their_checks():
    with pytest.raises(ValidationError, match="frozen"):
        Parameters().first_rounds = 0


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [
        ("robust", "first_rounds", 0),
        ("robust", "rounds", 0),
        ("robust", "start_cost", -1.0),
        ("pumps", "start_gap_seconds", -1),
    ],
)
def test_a_study_refuses_an_effort_a_cost_or_a_gap_that_cannot_be_meant(base_inp, section, key, value):
    with pytest.raises(wdn_rmpc.InputError, match=rf"{section}\.{key}"):
        wdn_rmpc.load_study(base_inp, **{section: {key: value}})
