"""Two days of hourly plans, carried out in plain EPANET by an operator who reads nothing but pumps.csv."""

import re
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from wntr.epanet.toolkit import ENepanet
from wntr.epanet.util import EN

import wdn_rmpc
from wdn_rmpc.planning.plan import save_plan

START, HOURS = datetime(2025, 3, 10, 12, 25), 48
BAND_M, TARGET_M, LEAST_PRESSURE_M, MAX_STARTS = (2.0, 5.5), 4.5, 25.0, 3
BAD_READINGS = {11: 0.0, 20: None, 37: 5.9}
STUDY = f"""
network = "town.inp"
[prices]
price_per_kwh = 0.3
bands = [{{ hours = "22:00-07:00", price_per_kwh = 0.1 }}]
[pumps]
drive = "DRIVE"
max_starts = {MAX_STARTS}
[pressure]
min_m = {LEAST_PRESSURE_M}
[tanks.T1]
min_level_m = {BAND_M[0]}
max_level_m = {BAND_M[1]}
targets = [{{ time = "2025-03-11 18:00", min_level_m = {TARGET_M} }}]
[[outages]]
pump = "PU1"
from = "01:00"
until = "03:30"
[identification]
days = 4
"""


class Town:
    """The file without its controls. It draws 4% more than the planner is told."""

    def __init__(self, text):
        text = re.sub(r" LINK PU1 .*\n", "", text).replace("[END]", "[OPTIONS]\nDemand Multiplier 1.04\n[END]")
        Path("true.inp").write_text(text)
        self.engine = engine = ENepanet()
        engine.ENopen("true.inp", "true.rpt", "")
        engine.ENsettimeparam(EN.DURATION, (HOURS + 1) * 3600)
        engine.ENsettimeparam(EN.PATTERNSTART, 3600 * START.hour + 60 * START.minute)
        engine.ENopenH()
        engine.ENinitH(0)
        self.now, self.log = START, []

    def node(self, name, code):
        return self.engine.ENgetnodevalue(self.engine.ENgetnodeindex(name), code)

    @property
    def level_m(self):
        return self.node("T1", EN.HEAD) - self.node("T1", EN.ELEVATION)

    def follow(self, runs, until):
        engine = self.engine
        while self.now < until:
            speed = runs.speed[(runs.on <= self.now) & (self.now < runs.off)].sum()
            changes = [time for time in [*runs.on, *runs.off, until] if time > self.now]
            next_hour = self.now.replace(minute=0, second=0) + timedelta(hours=1)
            engine.ENsettimeparam(EN.HYDSTEP, min(int((min(*changes, next_hour) - self.now).total_seconds()), 900))
            engine.ENsetlinkvalue(engine.ENgetlinkindex("PU1"), EN.SETTING, speed)
            engine.ENrunH()
            self.log.append((self.now, speed, self.level_m, min(self.node(f"J{i}", EN.PRESSURE) for i in (2, 3, 4))))
            self.now += timedelta(seconds=engine.ENnextH())


@pytest.mark.parametrize("drive", ["variable", "fixed"])
def test_two_days_from_pumps_csv_keep_every_limit(base_inp, tmp_path, monkeypatch, drive):
    monkeypatch.chdir(tmp_path)
    Path("town.inp").write_text(base_inp.read_text())
    Path("town.toml").write_text(STUDY.replace("DRIVE", drive))
    study = wdn_rmpc.load_study("town.toml")
    model, town, doubted = wdn_rmpc.identify(study), Town(base_inp.read_text()), []
    for hour in range(HOURS):
        level_m = BAD_READINGS.get(hour, round(town.level_m, 2))
        made = wdn_rmpc.plan(study, {"T1": level_m}, town.now, model=model, previous="plan")
        save_plan(made, Path("plan"))
        doubted += [hour] * bool(made.tanks.fault[0])
        runs = pd.read_csv("plan/pumps.csv", parse_dates=["on", "off"])
        assert (runs.on >= town.now).all()
        town.follow(runs, START + timedelta(hours=hour + 1))
    town.engine.ENclose()

    log = pd.DataFrame(town.log, columns=["time", "speed", "level_m", "pressure_m"]).set_index("time")
    starts = (log.speed > 0) & (log.speed.shift(fill_value=0) == 0)
    assert doubted == list(BAD_READINGS)
    assert log.level_m.between(*BAND_M).all() and log.pressure_m.min() >= LEAST_PRESSURE_M
    assert log.level_m["2025-03-11 18:00:00"] >= TARGET_M
    assert not log.speed.between_time("01:00", "03:30", inclusive="left").any()
    assert starts.rolling("24h").sum().max() <= MAX_STARTS
    running_s = np.diff(log.index).astype("timedelta64[s]").astype(int) * (log.speed[:-1] > 0)
    assert running_s.between_time("22:00", "07:00").sum() / running_s.sum() > 9 / 24  # more than the night's share
