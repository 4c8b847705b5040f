"""The age of the water at consumers."""

import ctypes

import numpy as np
import pandas as pd
import pytest
import wntr

import wdn_rmpc
from wdn_rmpc.network.water_age import max_water_age_h
from wdn_rmpc.results.diagnostics import of_runs
from wdn_rmpc.setup.opened import Setup


def test_the_age_is_that_of_a_plain_quality_run(base_inp, base_model, tmp_path):
    study = wdn_rmpc.load_study(base_inp, days=4, controllers=["rules", "ctmpc1"])
    results = wdn_rmpc.run(study, tmp_path / "out", model=base_model, jobs=1)
    for row in results.summary.itertuples():
        network = wntr.network.WaterNetworkModel(str(tmp_path / "out" / "replay" / f"{row.controller}.inp"))
        network.options.quality.parameter = "AGE"
        network.options.time.quality_timestep = 300
        network.options.report.summary = "NO"
        nodes = wntr.sim.EpanetSimulator(network).run_sim(str(tmp_path / "plain")).node
        consumers = [name for name in network.junction_name_list if nodes["demand"][name].max() > 0]
        assert row.max_water_age_h == pytest.approx(nodes["quality"][consumers].max(axis=None) / 3600, abs=1)


@pytest.mark.parametrize(("quality", "at_source_h"), [("Chlorine mg/L", 0), ("Age", 5)])
def test_water_ages_by_its_time_in_the_pipe(base_inp, capfd, quality, at_source_h):
    """The consumers' nodes are in a row, and only the last pipe is long."""
    network = Setup.of(wdn_rmpc.load_study(base_inp)).controlled.network
    text = (
        "[JUNCTIONS]\nJ1 0 0\nJ2 0 0\nJ3 0 0\nJ4 0 10\n[RESERVOIRS]\nR1 50\n[PIPES]\n"
        "A R1 J1 1 300 130\nB J1 J2 1 300 130\nC J2 J3 1 300 130\nD J3 J4 1997 300 130\n"
        f"[QUALITY]\nR1 5\n[TIMES]\nDuration 24\n[OPTIONS]\nUnits LPS\nQuality {quality}\n"
    )
    travel_h = np.pi * 0.15**2 * 2000 / 36
    assert max_water_age_h(network, text) == pytest.approx(at_source_h + travel_h, abs=0.1)
    ctypes.CDLL(None).fflush(None)
    assert not capfd.readouterr().out


def test_much_older_water_than_under_rules_is_a_caution():
    summary = pd.DataFrame(
        {
            "scenario": "default",
            "controller": ["rules", "robust", "nompc"],
            "baseline": [True, False, False],
            "max_water_age_h": [60.0, 70.0, 90.0],
        }
    )
    (caution,) = of_runs(summary)
    assert "nompc 90 h against 60 h" in caution and "robust" not in caution
    assert not of_runs(summary.assign(baseline=False))
