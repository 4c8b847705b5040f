"""In each fault no tank runs dry, which the rig checks; the page names the fault; and the service recovers."""

import json
from datetime import UTC, datetime, timedelta
from unittest import mock

import pytest
from conftest import edited
from live_rig import LOW, Rig, write_study

pytestmark = pytest.mark.usefixtures("few_searches")


@pytest.fixture
def rig(tmp_path):
    with Rig(write_study(tmp_path)) as rig:
        assert rig.run(10).is_in_control() and rig.plant.outputs()["PU1.State"]
        yield rig


def test_the_server_goes_away_for_three_hours(rig):
    listener = rig.server.server.bserver
    rig.server.loop.post(listener.stop())
    try:
        assert rig.run(180).is_local()
        assert f"There is no link to the OPC UA server {rig.url}" in rig.text("cautions")
        assert rig.client.get("/healthz").status_code == rig.client.get("/api/plan").status_code == 503
    finally:
        rig.server.loop.post(listener.start())
    assert rig.run(10).is_in_control() and "OPC UA" not in rig.text()
    assert rig.reasons() == ["the service started", "the readings came back"]
    assert rig.service.status.plan.levels_m("T1")[0] == pytest.approx(rig.plant.levels_m[0], abs=0.1)


def test_a_tag_goes_bad(rig):
    rig.forced = {"T1.Level": None, "PU1.Available": None}
    assert rig.run(120).is_in_control()
    assert "The tag 'T1.Level', for T1 level, has had no good value since Mon 00:10" in rig.text("cautions")
    assert "The tag 'PU1.Available', for whether PU1 is available, is bad" in rig.text("cautions")
    assert rig.run(75).is_local() and "T1 has had no good reading for 3 hours" in rig.text()
    served = rig.client.get("/api/plan").json
    assert served["mode"] == "local" and not (served["guaranteed"] or served["pumps"])
    assert "no good reading" in served["verdict"]
    rig.forced = {"PU1.Available": True}
    assert rig.run(10).is_in_control() and "no good value" not in rig.text()


@pytest.mark.parametrize(
    ("speed", "words"), [(0.0, "stopped against its command"), (1.2, "ignored its command for a speed")]
)
def test_a_pump_ignores_its_command(rig, speed, words):
    rig.plant.stuck["PU1"] = speed
    assert rig.run(25).is_local()
    assert f"Pump PU1 {words}" in rig.text("cautions")
    if not speed:
        assert rig.service.status.plan.asked_s == rig.plant.start_s + 15 * 60 and not rig.service.status.plan.runs
    rig.plant.stuck.clear()
    assert rig.run(30).is_in_control() and words not in rig.text()


def test_a_pump_that_does_not_start_is_planned_without(tmp_path):
    second = ("PU1  R1  J1  HEAD HC1", "PU1  R1  J1  HEAD HC1\n PU2  R1  J1  HEAD HC1")
    controls = ("[CONTROLS]", "[CONTROLS]\n LINK PU2 OPEN IF NODE T1 BELOW 1.8\n LINK PU2 CLOSED IF NODE T1 ABOVE 2")
    study = write_study(tmp_path, network=edited(LOW, second, controls))
    study.write_text(study.read_text() + "[tanks.T1]\nmin_level_m = 2.0\n")
    with Rig(study) as rig:
        rig.plant.stuck["PU1"], rig.forced["PU1.State"] = 0.0, False
        rig.run(0)
        rig.run(int(rig.service.status.plan.runs[0].on_s - rig.plant.now_s) // 60 + 15)
        assert rig.is_in_control() and "Pump PU1 ignored its command to start" in rig.text("cautions")
        assert {run.name for run in rig.service.status.plan.runs} == {"PU2"} and rig.plant.outputs()["PU2.State"]


def test_a_pump_that_is_taken_out_brings_a_plan_at_once(rig):
    rig.server.show({"PU1.Available": False})
    assert not rig.run(0).service.status.plan.runs and not rig.inputs()["PU1.Command"]
    assert "Pump PU1 is out of service" in rig.run(30).text("cautions") and "ignored" not in rig.text()
    rig.server.show({"PU1.Available": True})
    assert rig.run(25).is_in_control() and rig.plant.outputs()["PU1.State"] and len(rig.reasons()) == 4


def test_a_plan_that_counts_on_a_lost_pump_is_dropped_if_no_other_can_be_made(rig):
    rig.worker.trouble, rig.forced = "fail", {"PU1.Available": False}
    assert rig.run(15).is_local() and "the last plan counts on PU1" in rig.text()


def test_prices_run_out(tmp_path):
    def publish(days):
        hours = (datetime(2025, 3, 8, tzinfo=UTC) + timedelta(hours=hour) for hour in range(24 * days))
        rows = [f"{hour.isoformat()},{100 + hour.hour}" for hour in hours]
        (tmp_path / "prices.csv").write_text("\n".join(["time,price (EUR/MWh)", *rows]))

    publish(4)
    with Rig(write_study(tmp_path, prices='file = "prices.csv"')) as rig:
        rig.stop()
        rig.plant.now_s += 47 * 3600  # an hour before they end
        rig.start()
        assert rig.run(10).is_in_control() and "The prices run out at Wed 00:00" in rig.text("cautions")
        assert rig.run(90).is_local() and "No new plan could be made" in rig.text() and "prices.csv" in rig.text()
        publish(6)
        assert rig.run(10).is_in_control() and "price" not in rig.text("cautions")
        assert rig.reasons()[-1] == "the study or the prices changed"


@pytest.mark.parametrize(("trouble", "words"), [("fail", "ZeroDivisionError: a bug"), ("hang", "It overran")])
def test_a_plan_fails_or_overruns(rig, trouble, words):
    rig.worker.trouble = trouble
    assert rig.run(60).plant.is_remote, "the last plan is still current at 01:10"
    assert words in rig.text("cautions") and rig.worker.stops
    assert rig.run(60).is_local() and "there is no current plan" in rig.text()
    assert "wdn_rmpc_failed_plans_total 0" not in rig.client.get("/metrics").text
    rig.worker.trouble = ""
    assert rig.run(25).is_in_control() and words not in rig.text()


def test_the_service_is_stopped_and_restarted(rig):
    rig.stop()
    rig.start()
    assert "In control since Mon 00:00" in rig.run(55).text()
    rig.stop()
    assert not rig.run(120).plant.is_remote
    rig.start()
    assert rig.run(5).is_in_control() and "since Mon 03:05" in rig.text()
    assert "The service was not running from Mon 01:05 to Mon 03:05" in rig.text("cautions")
    assert "Mon 01:00 hourly" in rig.text("plans")
    starts_s = rig.service.status.plan.data["handover"]["switched_s"]["PU1"]
    assert starts_s[0] <= -3 * 3600, "it remembers the start that it made before it was stopped"
    assert "not running" not in rig.run(60).text()


def test_the_disk_is_full(rig):
    database = rig.archive.database
    database.execute(f"PRAGMA max_page_count = {database.execute('PRAGMA page_count').fetchone()[0]}")
    with mock.patch("wdn_rmpc.setup.progress.Observer.say", side_effect=OSError(28, "No space left on device")):
        assert rig.run(170).plant.is_remote
    assert "cannot be written: database or disk is full" in rig.text("cautions")
    assert rig.client.get("/healthz").status_code == 503
    assert rig.client.get("/api/plan").json["tanks"][0]["reading_m"] == pytest.approx(rig.plant.levels_m[0], abs=0.001)
    database.execute("PRAGMA max_page_count = 1000000")
    assert rig.run(5).is_in_control() and "full" not in rig.text("cautions")
    times_s = {time_s for (time_s,) in rig.archive.query("SELECT time_s FROM readings WHERE tag = 'T1.Level'")}
    assert times_s >= set(range(rig.plant.start_s, rig.plant.now_s, 300)) and len(rig.reasons()) >= 4


@pytest.mark.parametrize(
    ("day", "starts", "words"),
    [
        ("2025-03-30", ["00:00+00:00", "02:00+01:00", "03:00+01:00"], "The clocks went forward"),
        ("2025-10-26", ["00:00+01:00", "01:00+01:00", "01:00+00:00"], "The clocks went back"),
    ],
)
def test_the_clock_changes(tmp_path, day, starts, words):
    with Rig(write_study(tmp_path, start=day)) as rig:
        assert rig.run(125).is_in_control() and words in rig.text()
        plans = [json.loads(text) for (text,) in rig.archive.query("SELECT json FROM plans ORDER BY time_s")]
        assert [plan["start"][11:] for plan in plans] == starts and not any(plan["cautions"] for plan in plans)
        assert len(rig.archive.query("SELECT * FROM events WHERE kind = 'mode'")) == 1


def test_a_study_is_taken_up_once_it_is_sound(rig):
    text = rig.path.read_text()
    rig.path.write_text(text + "[tanks.T1]\nmin_level = 1.5\n")
    assert rig.run(5).is_in_control() and "there is no setting 'tanks.T1.min_level'" in rig.text("cautions")
    rig.path.write_text(text + "[tanks.T1]\nmin_level_m = 1.5\n")
    assert rig.run(5).is_in_control() and "setting" not in rig.text("cautions")
    assert rig.client.get("/api/plan").json["tanks"][0]["min_level_m"] == 1.5


def test_a_refused_command_stops_the_heartbeat(rig):
    node = rig.server.server.get_node("ns=2;s=PU1.Command")
    rig.server.loop.post(node.set_writable(False))
    try:
        beat = rig.inputs()["PLC.Heartbeat"]
        assert rig.run(15).is_local() and rig.inputs()["PLC.Heartbeat"] == beat
        assert "The server refuses to write the tag 'PU1.Command'" in rig.text("cautions")
    finally:
        rig.server.loop.post(node.set_writable(True))
    assert rig.run(10).is_in_control()
