"""The page in a real browser."""

import shutil
import threading
from dataclasses import replace

import pytest
from conftest import edited
from live_rig import LOW, Rig, write_study
from playwright.sync_api import expect, sync_playwright
from werkzeug.serving import make_server

from wdn_rmpc.service.web import web_app

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
TANK, PUMP = "<img/src=x/onerror=alert(1)>", "</svg><u>P&amp'1"
pytestmark = [
    pytest.mark.skipif(not BROWSER, reason="the page needs a browser: install Chromium, and put it on PATH"),
    pytest.mark.usefixtures("few_searches"),
]


def test_the_page_wide_and_narrow_with_markup_in_its_names(tmp_path):
    network = edited(LOW).replace("T1", TANK).replace("PU1", PUMP)
    with Rig(write_study(tmp_path, network=network)) as rig, sync_playwright() as playwright:
        rig.run(65)
        server = make_server("127.0.0.1", 0, web_app(rig.service, is_demo=True), threaded=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url, asked, dialogs = f"http://127.0.0.1:{server.port}/", [], []
        page = playwright.chromium.launch(executable_path=BROWSER, args=["--disable-gpu", "--disable-quic"]).new_page()
        page.on("request", lambda request: asked.append(request.url))
        page.on("dialog", lambda dialog: dialogs.append(dialog.message))
        page.goto(url)
        expect(page.locator("h1")).to_have_text("In control since Mon 00:00")
        expect(page.locator("#tanks h3")).to_have_text(f"Tank {TANK} {rig.plant.levels_m[0]:.2f} m")
        expect(page.locator("#now li")).to_contain_text(f"Pump {PUMP}")
        for line in ("svg .measured", "svg .planned", "svg .tariff", "svg .plan", "svg .real"):
            assert page.locator(line).bounding_box()["width"] > 3

        rig.forced[f"{TANK}.Level"] = None
        rig.run(5)
        expect(page.locator("#cautions")).to_contain_text(f"The tag '{TANK}.Level'", timeout=30_000)
        for width, is_side_by_side in ((1920, True), (360, False)):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            tops = page.evaluate("['tanks', 'pumps'].map(id => document.getElementById(id).offsetTop)")
            assert (tops[0] == tops[1]) == is_side_by_side
        assert page.locator("img, u").count() == 0 and not dialogs and all(each.startswith(url) for each in asked)

        expect(page.locator(".stale:visible")).to_have_count(0)
        rig.service.status = replace(rig.service.status, scanned=rig.service.status.scanned - 3600)
        expect(page.locator(".stale:visible")).to_contain_text("has not read the plant since", timeout=30_000)
        assert rig.client.get("/healthz").status_code == rig.client.get("/api/plan").status_code == 503
        server.shutdown()
        server.server_close()
        expect(page.locator("#lost")).to_be_in_viewport(timeout=30_000)
