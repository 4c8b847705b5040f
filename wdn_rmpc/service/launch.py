"""Put the service together, and run it until it is stopped."""

import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

from waitress import create_server

from wdn_rmpc.config.schema import Study
from wdn_rmpc.errors import InputError
from wdn_rmpc.service.archive import Archive
from wdn_rmpc.service.demo import Demo, ScadaServer
from wdn_rmpc.service.loop import Service
from wdn_rmpc.service.opcua import Credentials, OpcUa
from wdn_rmpc.service.site import Site
from wdn_rmpc.service.sources import Export, Source
from wdn_rmpc.service.web import web_app
from wdn_rmpc.service.worker import ProcessWorker
from wdn_rmpc.setup.progress import Observer


class WallClock:
    def now_s(self) -> int:
        return int(time.time())

    def wait(self, until_s: int, planning: Future[str] | None) -> None:
        """A finished plan cuts it short. It is never long, whatever is done to the machine's clock."""
        seconds = min(max(until_s - time.time(), 0), 300)
        if planning:
            wait([planning], timeout=seconds)
        else:
            time.sleep(seconds)


def run_service(
    load: Callable[[], Study],
    observer: Observer,
    address: tuple[str, int],
    archive_path: Path | None,
    export: Path | None,
    is_demo: bool,
    writes: bool,
) -> None:
    study = load()
    if export and (is_demo or writes):
        raise InputError(f"--levels-file cannot go with {'--demo' if is_demo else '--write'}. Leave one of them out.")
    connect = partial(_connect, export, Credentials() if is_demo or export else Credentials.of(os.environ), writes)
    if not is_demo:
        if not export:
            _check_url(study)
        connect(Site.of(study)).close()  # so that bad input leaves no file
    with ExitStack() as stack:
        path = archive_path or Path(f"{Path(study.source).stem}{'-demo' if is_demo else ''}.sqlite")
        archive = stack.enter_context(closing(Archive(path, "demo" if is_demo else "real")))
        clock: Demo | WallClock = WallClock()
        if is_demo:
            scada = ScadaServer()
            url, clock = scada.start(), Demo(study, scada)
            stack.callback(scada.close)
            clock.resume(archive)
            load = partial(_in_demo, load, clock, url)
            observer.say(f"A simulated plant is at {url}." + " Add --write to see it under control." * (not writes))
        service = Service(load, connect, archive, ProcessWorker(), observer, clock.now_s(), writes)
        stack.callback(service.close)
        observer.say(f"The page is at {_listen(web_app(service, is_demo), *address)}, and the archive is {path}.")
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        gc.freeze()
        gc.set_threshold(2000)  # a command that ends soon puts off collecting garbage, which a service cannot
        while True:
            clock.wait(service.scan(clock.now_s()), service.planning)


def _connect(export: Path | None, credentials: Credentials, writes: bool, site: Site) -> Source:
    if export:
        return Export(export, site)
    _check_url(site.study)
    return OpcUa(site, credentials, writes)


def _check_url(study: Study) -> None:
    if not (study.live and study.live.url):
        raise InputError(
            f"{study.source}: nothing says where the readings come from. Give an OPC UA server as url under [live], "
            "or an export as --levels-file, or try --demo."
        )


def _in_demo(load: Callable[[], Study], demo: Demo, url: str) -> Study:
    return demo.plant.study_for(load(), url)


def _listen(app: Any, host: str, port: int) -> str:
    """Gives the page's address."""
    try:
        server = create_server(app, host=host, port=port, ident="wdn-rmpc")
    except (OSError, ValueError) as error:
        raise InputError(
            f"The page cannot listen on {host}, port {port} ({error}). Choose another --port or --host."
        ) from None
    threading.Thread(target=server.run, daemon=True).start()
    return f"http://{host}:{getattr(server, 'effective_port', port)}/"
