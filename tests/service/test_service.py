"""The service in ordinary use: advice, control, its archive, an export, a secure link, and the command."""

import json
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from unittest import mock
from urllib.error import HTTPError
from urllib.request import urlopen

import numpy as np
import psutil
import pytest
from asyncua import ua
from asyncua.common.callback import CallbackType
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from asyncua.crypto.permission_rules import User, UserRole
from cryptography.x509.oid import ExtendedKeyUsageOID
from live_rig import InlineWorker, Rig, write_study
from prometheus_client.parser import text_string_to_metric_families

from wdn_rmpc import InputError, load_study, plan
from wdn_rmpc.service.archive import Archive
from wdn_rmpc.service.demo import Demo, ScadaServer
from wdn_rmpc.service.loop import Service
from wdn_rmpc.service.opcua import Credentials, OpcUa
from wdn_rmpc.service.site import Site
from wdn_rmpc.service.sources import Export, LinkError
from wdn_rmpc.service.worker import ProcessWorker
from wdn_rmpc.setup.history import history_of
from wdn_rmpc.setup.progress import Observer
from wdn_rmpc.signals.history.archive import read_archive
from wdn_rmpc.signals.history.reader import Log
from wdn_rmpc.signals.history.series import Point

pytestmark = pytest.mark.usefixtures("few_searches")
DAY_S = 86400


def watched(rig, minutes):
    """Run it, and give what the server was asked to write: the time, the tag and the value."""
    writes = []

    def note(event, _):
        if event.is_external:
            nodes = event.request_params.NodesToWrite
            writes.extend((rig.plant.now_s, each.NodeId.Identifier, each.Value.Value.Value) for each in nodes)

    rig.server.server.subscribe_server_callback(CallbackType.PreWrite, note)
    try:
        rig.run(minutes)
    finally:
        rig.server.server.unsubscribe_server_callback(CallbackType.PreWrite, note)
    return writes


def with_edits(rig, **keys):
    """From now on, these keys of each plan.json are replaced."""
    submit = rig.worker.submit
    rig.worker.submit = lambda order: submit(lambda: json.dumps(json.loads(order()) | keys))


@pytest.fixture(scope="module")
def controlled(tmp_path_factory, few_searches):
    """Long enough for the plans to estimate the plant from the archive."""
    with Rig(write_study(tmp_path_factory.mktemp("live"))) as rig:
        yield rig.run(7 * 60)


def test_commands_go_to_the_mapped_tags_at_the_planned_second(tmp_path):
    spells = [("00:01:07", "00:06:00", 0.9), ("00:06:00", "00:12:31", 0.95)]
    rows = [
        {"pump": "PU1", "on": f"2025-03-10T{on}Z", "off": f"2025-03-10T{off}Z", "speed": s} for on, off, s in spells
    ]
    with Rig(write_study(tmp_path)) as rig:
        with_edits(rig, pumps=rows)
        writes = [(time_s - rig.plant.start_s, *rest) for time_s, *rest in watched(rig, 15)]
        changes = [(0, "PU1.Command", 0), (67, "PU1.Setpoint", 90), (67, "PU1.Command", 1)]
        changes += [(360, "PU1.Setpoint", 95), (751, "PU1.Command", 0)]
        repeats = [(300, "PU1.Setpoint", 90), (600, "PU1.Setpoint", 95), (900, "PU1.Command", 0)]
        repeats += [(time_s, "PU1.Command", 1) for time_s in (300, 360, 600)]
        beats = [(time_s, "PLC.Heartbeat", i + 1) for i, time_s in enumerate((0, 67, 300, 360, 600, 751, 900))]
        assert sorted(writes) == sorted(changes + repeats + beats)
        assert rig.archive.query("SELECT time_s - ?, tag, value FROM commands", rig.plant.start_s) == changes


def test_the_archive_is_a_history_and_a_levels_file(controlled):
    rig = controlled
    study, level_m = rig.study(), rig.plant.levels_m[0]
    network = Site.of(study).controlled.network
    assert not history_of(load_study(rig.path), network, [rig.archive.path]).doubts, "it states its own units"
    history = history_of(study, network, [rig.archive.path])
    assert set(map(str, history.series)) == {"T1 level", "PU1 state", "PU1 speed", "PU1 flow", "PU1 power"}
    assert not (history.unmatched or history.doubts or history.set_aside)
    assert history.series[Point("level", "T1")].values[-1] == pytest.approx(level_m, abs=0.001)
    made = plan(study, time="2025-03-10 07:00", levels_file=rig.archive.path)
    assert made.tanks.reading_m[0] == pytest.approx(level_m, abs=0.001)


def test_the_plans_estimate_the_demand_from_the_archive(controlled):
    plant = controlled.client.get("/api/plan").json["plant"]
    assert plant["pumps"][0]["obeyed"]
    assert plant["zones"][0]["last_hour_lps"] == pytest.approx(1.3 * 20, abs=3.2)  # the file's, within its bound


def test_the_routes(controlled):
    rig = controlled
    assert rig.client.get("/api/plan").json["start"] == "2025-03-10T07:00+00:00"
    assert rig.client.get(f"/api/plan?at={rig.plant.start_s}").json["start"] == "2025-03-10T00:00+00:00"
    assert "the earlier plan of Mon 00:00" in rig.client.get(f"/?at={rig.plant.start_s}").text
    assert [rig.client.get(f"/?at={at}").status_code for at in ("1", "x", "9" * 30)] == [404] * 3
    assert rig.client.post("/").status_code == 405
    families = text_string_to_metric_families(rig.client.get("/metrics").text)
    values = {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}
    assert values["wdn_rmpc_plans_total",] == 8 and values["wdn_rmpc_mode", "control"] == 1
    assert values["wdn_rmpc_tank_level_meters", "T1"] == pytest.approx(rig.plant.levels_m[0], abs=0.001)
    residuals_m = [each for (each,) in rig.archive.query("SELECT residual_m FROM residuals")]
    assert len(residuals_m) == 7 and f"T1 7 {100 * np.abs(residuals_m).mean():.1f} cm" in rig.text("model")


def test_without_write_nothing_is_written(tmp_path):
    with Rig(write_study(tmp_path), writes=False) as rig:
        assert watched(rig, 125) == [] and rig.inputs() == rig.plant.inputs() and not rig.plant.is_remote
        assert rig.text().startswith("Advising since Mon 00:00")
        with_edits(rig, pumps=[{"pump": "PU1", "on": "2025-03-10T02:00Z", "off": "2025-03-10T04:30Z", "speed": 0.9}])
        rig.forced["PU1.State"] = False
        assert watched(rig, 55) == [] and "Pump PU1 Start at 90% until Mon 04:30" in rig.text("now")
        assert "PU1" not in rig.text("cautions") and not rig.archive.query("SELECT * FROM commands")
        with closing(OpcUa(Site.of(rig.study()), Credentials(), writes=False)) as link, pytest.raises(LinkError):
            link.write({"PU1.Command": 1})


def test_a_plan_that_hands_back_stops_the_heartbeat(tmp_path):
    with Rig(write_study(tmp_path)) as rig:
        with_edits(rig, mode="local")
        assert watched(rig, 10) == [] and rig.is_local()


def test_a_speed_is_not_rounded_to_fit_a_tag(controlled):
    rig = controlled
    rig.server.show({"Whole": 0}, is_writable=True)
    study = rig.study()
    study.live.pumps["PU1"] = study.live.pumps["PU1"].model_copy(update={"speed": "ns=2;s=Whole"})
    with closing(OpcUa(Site.of(study), Credentials(), writes=True)) as link:
        link.write({"ns=2;s=Whole": 1406.4})
        with pytest.raises(LinkError, match=r"cannot hold 0\.9\. Check its full_speed"):
            link.write({"ns=2;s=Whole": 0.9})
    assert rig.server.value("Whole") == 1406


def test_old_detail_is_thinned(tmp_path):
    def log(name, values):
        return Log(name, name, "", (), (), np.array(values, float), times_s, 0 * times_s, None)

    times_s = 100 * DAY_S + 60.0 * np.arange(1, 16)
    with closing(Archive(tmp_path / "a.sqlite", "real")) as archive:
        archive.add_readings([log("level", np.arange(1, 16)), log("state", [1] * 7 + [2] * 8)], {"state"})
        for hour in range(48):
            archive.add("plans", 100 * DAY_S + 3600 * hour, "", "{}")
        archive.flush(129 * DAY_S)
        assert archive.query("SELECT count(*) FROM readings") == [(30,)]
        before = [each.wall_s.tolist() for each in read_archive(archive.path, None)]
        archive.flush(132 * DAY_S)
        minutes = archive.query("SELECT tag, time_s % 3600 / 60 FROM readings ORDER BY tag, time_s")
        assert minutes == [("level", each) for each in (5, 10, 15)] + [("state", each) for each in (5, 7, 8, 10, 15)]
        assert archive.query("SELECT time_s FROM plans") == [(100 * DAY_S,), (101 * DAY_S,)]
        assert [each.wall_s.tolist() for each in read_archive(archive.path, None)] == before

        times_s += 32 * DAY_S
        archive.add_readings([log("level", np.arange(1, 16))], ())
        archive.flush(133 * DAY_S)
        (recent,) = read_archive(archive.path, datetime.fromtimestamp(133 * DAY_S, UTC))
        assert recent.wall_s.min() > 132 * DAY_S, "a plan reads only the last days"


def test_an_export_that_keeps_growing(tmp_path):
    path, study = tmp_path / "scada.csv", write_study(tmp_path, start="2025-07-07")
    start_s = int(datetime.fromisoformat("2025-07-07 06:00+01:00").timestamp())
    path.write_text("Time,T1 level (cm),PU1 status\n2025-07-07 05:55,301,Stopped\n2025-07-07 06:00,3")
    with closing(Archive(tmp_path / "a.sqlite", "real")) as archive:
        service = Service(
            lambda: load_study(study), lambda site: Export(path, site), archive, InlineWorker(), Observer(), start_s
        )

        def append(text, minutes):
            with path.open("a") as file:
                file.write(text)
            service.scan(start_s + 60 * minutes)
            return service.status

        status = append("00,Stopped\n", 0)
        assert status.mode == "advising" and status.plan.levels_m("T1")[0] == 3
        assert append("2025-07-07 06:05,2", 5).levels_m == {"T1": 0.02}
        assert append("98,Stopped\n", 6).levels_m == {"T1": 2.98}
        assert archive.query("SELECT value FROM readings WHERE tag LIKE 'T1%'") == [(301,), (300,), (298,)]
        status = append("", 70)
        assert status.mode == "local" and "has had no new row since 2025-07-07 06:05" in status.cautions[0]
        status = append("2025-07-07 07:15,250,Running\n", 75)
        assert status.mode == "advising" and status.plan.levels_m("T1")[0] == 2.5 and status.is_on == {"PU1": True}
        assert "in the future. Check its time zone" in append("2025-07-07 08:20,250,Running\n", 80).cautions[0]


def test_a_signed_and_encrypted_link_with_a_password(controlled, tmp_path):
    class Users:
        def get_user(self, iserver, username=None, password=None, certificate=None):
            return User(role=UserRole.User) if (username, password) == ("operator", "s3cret") else None

    scada, uses = ScadaServer(), [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    for name in ("server", "client"):
        files = tmp_path / f"{name}.pem", tmp_path / f"{name}.der"
        scada.loop.post(setup_self_signed_certificate(*files, f"urn:test:{name}", "localhost", uses, {}))
    scada.loop.post(scada.server.load_certificate(tmp_path / "server.der"))
    scada.loop.post(scada.server.load_private_key(tmp_path / "server.pem"))
    scada.server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
    scada.server.iserver.set_user_manager(Users())
    site = Site.of(controlled.plant.study_for(load_study(controlled.path), scada.start()))
    scada.show({"T1.Level": 3.5})
    files = {"CERTIFICATE": "client.der", "PRIVATE_KEY": "client.pem", "SERVER_CERTIFICATE": "server.der"}
    given = {name: str(tmp_path / file) for name, file in files.items()} | {"USER": "operator", "PASSWORD": "s3cret"}

    def level_m(variables):
        credentials = Credentials.of({f"WDN_RMPC_OPCUA_{name}": value for name, value in variables.items()})
        with closing(OpcUa(site, credentials, writes=False)) as link:
            return next(log.values[0] for log in link.read(0) if log.label == "T1.Level")

    with closing(scada):
        assert level_m(given) == 3.5
        for wrong in ({}, given | {"PASSWORD": "s3cret!"}):
            with pytest.raises(LinkError) as fault:
                level_m(wrong)
            assert "s3cret" not in str(fault.value)
        with pytest.raises(InputError, match="WDN_RMPC_OPCUA_CERTIFICATE names no file"):
            level_m({"USER": "operator", "PASSWORD": "s3cret"})


URL = 'url = "opc.tcp://127.0.0.1:1"\n'  # each study is refused before any connection
TAGS = '[tags.L]\nlevel = "T1"\n[tags.S]\nstate = "PU1"\n'
BEAT = URL + 'heartbeat = "H"\n' + TAGS


@pytest.mark.parametrize(
    ("more", "flags", "words"),
    [
        ("", [], "nothing says where the readings come from"),
        ('url = "opc.tcp://me:s3cret@127.0.0.1:1"', [], "a user and a password go in the environment"),
        ('url = "127.0.0.1"', [], "write the url as in"),
        (URL, [], "no tag gives the level of T1"),
        (URL + TAGS, ["--write"], "needs a tag for the heartbeat"),
        (BEAT, ["--write"], 'command under [live.pumps."PU1"]'),
        (BEAT + '[live.pumps.PU1]\ncommand = "C"', ["--write"], 'speed under [live.pumps."PU1"]'),
        (BEAT + '[live.pumps.PU1]\ncommand = "S"\nspeed = "V"', ["--write"], "'S' is written, and has a second use"),
        (BEAT + "[live.pumps.PU2]", [], "Did you mean 'PU1'?"),
        ("", ["--levels-file", "scada.csv", "--write"], "--levels-file cannot go with --write"),
        ("", ["--demo", "--archive", "town.inp"], "an archive's name ends in .sqlite"),
    ],
)
def test_bad_input_is_refused_at_once(tmp_path, cli, more, flags, words):
    path = write_study(tmp_path)
    path.write_text(path.read_text() + more)
    code, output = cli("serve", path, *flags)
    assert code == 2 and words in output and "s3cret" not in output and not list(tmp_path.glob("*.sqlite*"))


def test_a_plant_needs_its_time_zone(base_inp, cli):
    code, output = cli("serve", base_inp, "--levels-file", "scada.csv")
    assert code == 2 and "Add --timezone" in output


def test_a_file_that_is_not_its_archive_is_left_alone(tmp_path):
    (tmp_path / "text.sqlite").write_text("Time,T1\n" * 100)
    with closing(sqlite3.connect(tmp_path / "other.sqlite")) as other:
        other.execute("CREATE TABLE readings (x)")
    with closing(Archive(tmp_path / "real.sqlite", "real")) as archive:
        archive.flush(0)
    for name, words in (("text", "not a database"), ("other", "another program's"), ("real", "of a real plant")):
        before = (path := tmp_path / f"{name}.sqlite").read_bytes()
        with pytest.raises(InputError, match=words):
            Archive(path, "demo")
        assert name == "real" or path.read_bytes() == before


def test_a_worker_that_hangs_is_ended():
    worker = ProcessWorker()
    stuck = worker.submit(lambda: time.sleep(600))
    worker.stop()
    assert stuck.cancelled() or stuck.exception(timeout=60)


def test_the_command_is_killed_and_another_carries_on(tmp_path, cli):
    arguments = ["serve", write_study(tmp_path), "--demo", "--write", "--port", "0", "--archive", "town.sqlite"]
    command = [sys.executable, "-m", "wdn_rmpc", *map(str, arguments)]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = next(line for line in process.stdout if line.startswith("The page")).split()[4].rstrip(",")
            assert url.startswith("http://127.0.0.1:") and any("Mode: control" in line for line in process.stdout)
            assert fetched(url + "api/plan")["mode"] == "schedule" and fetched(url + "healthz")["ok"]
            code, output = cli(*arguments)
            assert code == 2 and "town.sqlite is in use by another service" in output
            children = psutil.Process(process.pid).children()
        finally:
            process.kill()
    assert children and all(has_ended(child) for child in children)

    with Rig(Path("town.toml").absolute()) as rig:
        (first, *_) = rig.archive.query("SELECT time_s FROM plans ORDER BY time_s")
        rig.stop()
        with closing(Archive(tmp_path / "town.sqlite", "demo")) as archive:
            demo = Demo(load_study(rig.path), rig.server)
            demo.resume(archive)
        rig.plant = demo.plant
        rig.start()
        assert rig.run(5).is_in_control() and "since Mon 00:00" in rig.text() and first == (rig.plant.start_s,)


def fetched(url):
    for _ in range(100):  # the log may be a moment ahead of the page
        try:
            with urlopen(url) as response:
                return json.load(response)
        except HTTPError:
            time.sleep(0.1)


def has_ended(process):
    for _ in range(300):
        try:
            if process.status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.1)


def test_plans_know_the_peak_of_the_billing_month(tmp_path):
    study = write_study(tmp_path, start="2025-03-31", prices="demand_charge_per_kw = 10\nbilling_days = 30")
    with Rig(study, writes=False) as rig, mock.patch("wdn_rmpc.service.worker.make_plan") as make_plan:
        make_plan.side_effect = InputError("Only its arguments matter.")

        def peak_kw(power_kw, minutes):
            rig.forced["PU1.Power"] = power_kw
            rig.run(minutes)
            return make_plan.call_args.kwargs["peak_kw"]

        assert peak_kw(20.0, 10) == 0 and peak_kw(20.0, 5) == 20
        assert peak_kw(900.0, 5) == peak_kw(None, 5) == peak_kw(10.0, 20) == 20
        rig.stop()
        rig.start()
        assert peak_kw(10.0, 0) == 20
        rig.plant.now_s += 24 * 3600
        assert peak_kw(10.0, 20) == 10
