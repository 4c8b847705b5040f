"""Limits on pressure and power, and the demand charge, in closed loop on EPANET."""

import numpy as np
import pytest
from conftest import QUICK
from twin import write_twin

import wdn_rmpc

pytestmark = pytest.mark.usefixtures("few_searches")


@pytest.fixture(scope="module")
def twin_inp(tmp_path_factory):
    return write_twin(tmp_path_factory.mktemp("twin"), pump_lps=26)


def run(network, out, model=None, **settings):
    study = wdn_rmpc.load_study(network, **{"days": 2, "controllers": ["robust"], **QUICK, **settings})
    return wdn_rmpc.run(study, out, model=model, jobs=1)


@pytest.fixture(scope="module")
def models(twin_inp):
    """By drive. They serve any cap on the total, and any charge."""
    studies = {drive: wdn_rmpc.load_study(twin_inp, pumps={"drive": drive}, **QUICK) for drive in ("variable", "fixed")}
    return {drive: wdn_rmpc.identify(study) for drive, study in studies.items()}


@pytest.fixture(scope="module")
def unlimited(twin_inp, models, tmp_path_factory, few_searches):
    return run(twin_inp, tmp_path_factory.mktemp("unlimited"), models["variable"]).summary.iloc[0]


@pytest.mark.parametrize("pressure", [{"min_m": 34.5}, {"nodes": {"J3": 34.5, "J2": 20.0}}])
def test_pressure_is_kept_and_its_violations_are_counted(twin_inp, unlimited, tmp_path, pressure):
    assert unlimited.min_pressure_m < 34.3
    results = run(twin_inp, tmp_path, pressure=pressure, controllers=["nompc", "robust"], days=1)
    hours, summary = results.timeseries, results.summary.set_index("controller")
    assert summary.min_pressure_m["robust"] >= 34.49 and summary.violation_hours["robust"] == 0
    short = (hours.min_pressure_m < 34.49).groupby(hours.controller).sum()
    assert summary.pressure_violation_hours.to_dict() == short.to_dict() and short["nompc"] > 0


def test_a_bypass_that_the_file_never_shuts_stays_open_for_the_pressure(tmp_path):
    results = run("net3", tmp_path, pressure={"min_m": 25.0}, days=1, horizon_hours=6)
    assert results.summary.min_pressure_m[0] >= 25 and results.timeseries["flow_lps:335"].min() > 400


def test_a_model_without_the_limits_on_pressure_is_refused(twin_inp, models, tmp_path):
    with pytest.raises(wdn_rmpc.InputError, match="limits on pressure"):
        run(twin_inp, tmp_path, models["variable"], pressure={"min_m": 25.0}, controllers=["nompc"])


@pytest.mark.parametrize("drive", ["variable", "fixed"])
@pytest.mark.parametrize("whose", ["total", "station"])
def test_a_cap_on_power_is_kept(twin_inp, models, unlimited, tmp_path, epanet, drive, whose):
    assert unlimited.peak_kw > 25
    pumps = {"drive": drive} | ({"max_total_kw": 21.0} if whose == "total" else {})
    stations = {"PU1+PU2": {"max_kw": 21.0}} if whose == "station" else {}
    model = None if stations else models[drive]
    summary = run(twin_inp, tmp_path, model, pumps=pumps, stations=stations, days=1, horizon_hours=8).summary.iloc[0]
    assert summary.peak_kw <= 21 * 1.01
    assert summary.power_violation_hours == summary.violation_hours == summary.solver_failures == 0
    assert 12 < epanet(tmp_path / "replay" / "robust.inp", 24).energy_kwh.max() <= 21 * 1.01


def test_a_cap_below_one_fixed_pump_is_refused(twin_inp):
    study = wdn_rmpc.load_study(twin_inp, pumps={"drive": "fixed"}, stations={"PU1+PU2": {"max_kw": 5.0}}, **QUICK)
    with pytest.raises(wdn_rmpc.InputError, match=r"station PU1\+PU2: .* more than max_kw, 5 kW"):
        wdn_rmpc.identify(study)


@pytest.mark.parametrize("drive", ["variable", "fixed"])
def test_a_demand_charge_lowers_the_peak_and_is_billed_for_each_period(twin_inp, models, unlimited, tmp_path, drive):
    prices = {"demand_charge_per_kw": 8.0, "billing_days": 1}
    results = run(twin_inp, tmp_path, models[drive], prices=prices, pumps={"drive": drive}, horizon_hours=8)
    hours, summary = results.timeseries, results.summary.iloc[0]
    assert summary.peak_kw < 0.75 * unlimited.peak_kw and summary.violation_hours == 0
    peaks = hours.peak_kw.to_numpy().reshape(2, 24).max(axis=1)
    assert summary.cost_per_day == pytest.approx((hours.cost.sum() + 8 * np.sum(peaks)) / 2, rel=1e-4)
