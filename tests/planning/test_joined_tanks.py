"""Two cells that are simulated as one store are still two tanks to their operator."""

import pytest

import wdn_rmpc

LOWER_CELL = "[TANKS]\n T2  54.5  3.5  0.2  6.5  12  0\n[PIPES]\n P5  T1  T2  10  400  120  0  Open"


@pytest.mark.usefixtures("few_searches")
def test_a_plan_goes_by_the_lower_cells_gauge_and_keeps_the_limits_of_both(town):
    tanks = {"T1": {"min_level_m": 2.5, "max_level_m": 5.8}, "T2": {"min_level_m": 2.0, "max_level_m": 6.0}}
    study = wdn_rmpc.load_study(town(add=LOWER_CELL), tanks=tanks, horizon_hours=4)
    plan = wdn_rmpc.plan(study, {"T1": 3.5, "T2": 4.0}, time="2025-01-06 06:00")
    assert plan.tanks[["tank", "level_m", "min_level_m", "max_level_m"]].to_numpy().tolist() == [["T2", 4.0, 3.0, 6.0]]
    assert any("T1 is one store with T2" in note for note in plan.notes)


@pytest.mark.usefixtures("few_searches")
def test_a_saved_model_with_the_cells_apart_keeps_them_apart(town, tmp_path):
    study = wdn_rmpc.load_study(
        town(add=LOWER_CELL), days=1, horizon_hours=4, controllers=["ctmpc1"], identification={"days": 4}
    )
    levels = {"T1": 3.5, "T2": 4.0}
    assert wdn_rmpc.plan(study, levels, controller="robust").tanks.tank.tolist() == ["T2"]

    model = wdn_rmpc.identify(study.model_copy(update={"join_tanks": False}))
    assert wdn_rmpc.run(study, tmp_path / "results", model=model, jobs=1).limits.tank.tolist() == ["T1", "T2"]
    assert not wdn_rmpc.load_study(tmp_path / "results" / "study.toml").join_tanks
    wdn_rmpc.save_model(model, tmp_path / "model.json")
    assert wdn_rmpc.plan(study, levels).tanks.level_m.tolist() == [3.5, 4.0]
