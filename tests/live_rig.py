"""The service on the demo's plant, through a real OPC UA server, stepped in simulated time."""

import html
import re
from concurrent.futures import Future
from functools import cache, partial
from pathlib import Path

from conftest import edited

from wdn_rmpc import load_study
from wdn_rmpc.service.archive import Archive
from wdn_rmpc.service.demo import ScadaServer
from wdn_rmpc.service.demo_plant import DemoPlant
from wdn_rmpc.service.loop import Service
from wdn_rmpc.service.opcua import Credentials, OpcUa
from wdn_rmpc.service.web import web_app
from wdn_rmpc.setup.progress import Observer

# The tank starts just above the level at which the PLC starts the pump, so that every plan begins by pumping.
LOW = ("T1  55    3 ", "T1  55    2.1 ")
STUDY = """
format = 2
network = "town.inp"
days = 1
start = {start}
horizon_hours = 6
[prices]
timezone = "Europe/London"
{prices}
[live]
scan_seconds = 300
"""


@cache
def scada():
    """One server serves all the tests, as it takes two seconds to make."""
    server = ScadaServer()
    return server, server.start()


class InlineWorker:
    """`trouble` may be "fail" or "hang"."""

    def __init__(self):
        self.trouble, self.stops = "", 0

    def submit(self, order):
        future = Future()
        try:
            if self.trouble == "fail":
                raise ZeroDivisionError("a bug")
            if not self.trouble:
                future.set_result(order())
        except Exception as error:
            future.set_exception(error)
        return future

    def stop(self):
        self.stops += 1


def write_study(folder: Path, changes=(LOW,), start="2025-03-10", prices="", network=None) -> Path:
    (folder / "town.inp").write_text(network or edited(*changes))
    (folder / "town.toml").write_text(STUDY.format(start=start, prices=prices))
    return folder / "town.toml"


class Rig:
    def __init__(self, study: Path, writes=True):
        self.path, self.writes, self.folder = study, writes, study.parent
        self.server, self.url = scada()
        self.plant, self.worker = DemoPlant(load_study(study)), InlineWorker()
        self.forced = {}  # what tags show in place of the truth; None is a bad value
        self.lowest_m = self.plant.levels_m.min()
        self.server.show(self.plant.inputs(), is_writable=True)
        self.start()

    def study(self):
        return self.plant.study_for(load_study(self.path), self.url)

    def start(self):
        self.archive = Archive(self.folder / "town.sqlite", "demo")
        connect = partial(OpcUa, credentials=Credentials(), writes=self.writes)
        self.service = Service(
            self.study, connect, self.archive, self.worker, Observer(), self.plant.now_s, self.writes
        )
        self.client = web_app(self.service).test_client()

    def stop(self):
        self.service.close()
        self.archive.close()
        self.service = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.service:
            self.stop()
        assert self.lowest_m > 1, "the tank, whose bottom is at 0.5 m, came near to running dry"

    def run(self, minutes):
        """It ends with a scan."""
        end_s = self.plant.now_s + 60 * minutes
        while True:
            self.server.show(self.plant.outputs() | self.forced)
            next_s = self.service.scan(self.plant.now_s) if self.service else self.plant.now_s + 300
            if self.plant.now_s == end_s:
                return self
            self.plant.advance(min(next_s, end_s), self.inputs())
            self.lowest_m = min(self.lowest_m, self.plant.levels_m.min())

    def inputs(self):
        return {name: self.server.value(name) for name in self.plant.inputs()}

    def text(self, section="page"):
        """Of the page, from that section on."""
        page = self.client.get("/").text.partition(f'id="{section}"')[2].partition(">")[2]
        page = page if section == "page" else page.partition("</section>")[0]
        return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())

    def is_in_control(self):
        return self.plant.is_remote and self.text().startswith("In control") and self.client.get("/healthz").json["ok"]

    def is_local(self):
        return not self.plant.is_remote and self.text().startswith("Local control")

    def reasons(self):
        return [why for (why,) in self.archive.query("SELECT why FROM plans ORDER BY time_s")]
