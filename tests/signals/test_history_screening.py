"""Faults are sown in a history that EPANET simulated, and only they may be set aside."""

import numpy as np
import pytest
from conftest import CASES, run_epanet

from wdn_rmpc.network.reader import read_network
from wdn_rmpc.setup.history import assets_of
from wdn_rmpc.signals.history import screening
from wdn_rmpc.signals.history.series import History, Point, Series

LEVEL, STATE, FLOW, POWER = Point("level", "T1"), Point("state", "PU1"), Point("flow", "PU1"), Point("power", "PU1")
PRESSURE = Point("pressure", "J3")
HOURS = 14 * 24


@pytest.fixture(scope="module")
def plant():
    simulation = run_epanet(CASES / "base.inp", HOURS)
    steps = simulation.steps
    rows = np.searchsorted(steps.time_s, 3600 * np.arange(1, HOURS + 1), side="right") - 1
    level_m, flow_lps = simulation.levels_m["T1"], steps.flow_lps["PU1"][rows]
    values = {LEVEL: level_m, STATE: flow_lps > 0, FLOW: flow_lps, POWER: steps.power_kw["PU1"][rows]}
    return assets_of(read_network(CASES / "base.inp")), values | {PRESSURE: 31 + level_m + flow_lps / 20}


@pytest.fixture
def clean(plant):
    return {point: values.astype(float) for point, values in plant[1].items()}


@pytest.fixture
def screen(plant):
    def screen(values, step_s=3600):
        series = {
            point: Series(str(point), step_s * np.arange(len(own)), own, 1.5 * step_s, point == STATE)
            for point, own in values.items()
        }
        return screening.screened(History(series), plant[0])

    return screen


def lost(history):
    return {
        point: rows
        for point, each in history.series.items()
        if (rows := np.flatnonzero(np.isnan(each.values)).tolist())
    }


def middle_of(clean, state):
    """A row with three more of the same state on either side."""
    return 100 + int(np.argmax(np.convolve(clean[STATE] == state, np.ones(7), "same")[100:] == 7))


@pytest.mark.parametrize("noise", [0, 1])
def test_good_data_is_kept(screen, clean, noise):
    random = np.random.default_rng(1)
    for point, size in {LEVEL: 0.01, PRESSURE: 0.1, FLOW: 0.4, POWER: 0.2}.items():
        clean[point] = (clean[point] + noise * size * random.normal(size=HOURS)).round(2)
    assert screen(clean).set_aside == []


@pytest.mark.parametrize(
    ("point", "state", "change", "reason"),
    [
        (LEVEL, 1, lambda value: value + 1.5, screening.SPIKE),
        (LEVEL, 1, lambda value: 0, screening.DROP_OUT),
        (LEVEL, 1, lambda value: -9999, screening.RANGE),
        (PRESSURE, 0, lambda value: value + 8, screening.SPIKE),
        (PRESSURE, 0, lambda value: 0, screening.DROP_OUT),
        (FLOW, 1, lambda value: value * 1.5, screening.SPIKE),
        (FLOW, 1, lambda value: 0, screening.NONE_WHILE_ON),
        (FLOW, 0, lambda value: 35, screening.WHILE_OFF),
        (POWER, 0, lambda value: 20, screening.WHILE_OFF),
        (STATE, 1, lambda value: 0, screening.OUTVOTED),
    ],
)
def test_a_bad_row_is_set_aside(screen, clean, point, state, change, reason):
    row = middle_of(clean, state)
    clean[point][row] = change(clean[point][row])
    history = screen(clean)
    if point == STATE:  # the other two say what it was
        assert lost(history) == {} and history.series[STATE].values[row] == state
    else:
        assert lost(history) == {point: [row]}
    assert [each.reason for each in history.set_aside] == [reason]


@pytest.mark.parametrize("point", [LEVEL, PRESSURE, FLOW])
@pytest.mark.parametrize("flicker", [0, 0.001])
@pytest.mark.parametrize("ends", [True, False])
def test_a_stuck_gauge_is_found_within_two_hours(screen, clean, point, flicker, ends):
    row, hours = middle_of(clean, 1), 30 if ends else 2
    values = clean[point].round(3)
    values[row : row + hours + 1] = values[row] + flicker * (np.arange(hours + 1) % 2)
    history = screen({point: values if ends else values[: row + hours + 1]})
    assert lost(history) == {point: list(range(row + 1, row + hours + 1))}


def test_what_has_a_reason_to_stand_still_is_kept(screen, clean):
    full, altitude_valve = np.minimum(clean[LEVEL] + 2, 6), np.minimum(clean[LEVEL], 4)
    coarse = (3 + (clean[LEVEL] - 3) / 5).round(1)
    for level_m in (full, altitude_valve, coarse):
        assert screen({LEVEL: level_m}).set_aside == []
    for pressure_m in (np.full(HOURS, 35.0), np.minimum(clean[PRESSURE], 35)):  # behind a reducing valve
        assert screen({PRESSURE: pressure_m}).set_aside == []


def test_a_head_is_corrected_and_any_other_datum_is_set_aside(screen, clean):
    history = screen({LEVEL: clean[LEVEL] + 55})
    np.testing.assert_allclose(history.series[LEVEL].values, clean[LEVEL])
    assert "reads a head" in history.notes[0]
    history = screen({LEVEL: clean[LEVEL] + 4})
    assert len(lost(history)[LEVEL]) == HOURS
    assert "unit or offset" in history.doubts[0]


def test_a_gauge_that_is_set_anew_is_pointed_out(screen, clean):
    clean[LEVEL][200:] -= 2.5
    assert [(each.reason, each.start_s) for each in screen({LEVEL: clean[LEVEL]}).set_aside] == [
        (screening.LEAP, 720_000)
    ]


def test_the_summary_says_what_and_when(plant, clean):
    times_s = 3600.0 * np.delete(np.arange(HOURS), range(24, 30))
    clean[LEVEL][[50, 60, 61]] = 0
    series = {point: Series("", times_s, np.delete(clean[point], range(24, 30)), 5400) for point in (LEVEL, FLOW)}
    assert screening.summary(screening.screened(History(series), plant[0])) == [
        "Every tag: a gap, from 1970-01-01 23:00 to 1970-01-02 06:00.",
        "T1 level: a drop-out to zero, 2 times, the longest from 1970-01-03 12:00 to 1970-01-03 13:00 (3 rows).",
    ]
