"""The routes. All are read-only."""

import logging
import sqlite3
import time
from collections.abc import Iterator

from flask import Flask, Response, abort, jsonify, render_template, request
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from wdn_rmpc.service.issued import Issued
from wdn_rmpc.service.loop import Service, Status
from wdn_rmpc.service.view import page_of

# Styles may be inline, as they place the charts' labels.
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:"

logging.getLogger("waitress.queue").setLevel(logging.ERROR)


def is_stalled(status: Status) -> bool:
    return time.monotonic() - status.scanned > 2 * status.site.live.scan_seconds + 60


def web_app(service: Service, is_demo: bool = False) -> Flask:
    app, registry = Flask(__name__), CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Metrics(service))

    def earlier_plan() -> Issued | None:
        """The one that ?at= names, by the time at which it was asked for."""
        if "at" not in request.args:
            return None
        try:
            at_s = int(request.args["at"])
            return next(plan for plan in service.archive.plans(at_s, 1) if plan.asked_s == at_s)
        except (ValueError, OverflowError, StopIteration, sqlite3.Error):
            abort(404)

    @app.get("/")
    def page() -> str:
        status = service.status
        shown = page_of(status, service.archive, earlier_plan())
        return render_template("live.html", status=status, is_stalled=is_stalled(status), is_demo=is_demo, **shown)

    @app.get("/api/plan")
    def plan() -> Response | tuple[Response, int]:
        status = service.status
        if not (found := earlier_plan()):
            if not (found := status.plan) or not status.is_current or is_stalled(status):
                return jsonify(error="There is no current plan.", cautions=status.cautions), 503
            if status.why_local and not found.is_local:  # no client should carry out what the service does not
                return jsonify(found.withdrawn(f"The pumps are left to local control: {status.why_local}."))
        return Response(found.text, mimetype="application/json")

    @app.get("/healthz")
    def health() -> tuple[Response, int]:
        status = service.status
        checks = _checks(status)
        is_well = all(checks.values())
        return jsonify(ok=is_well, mode=status.mode, cautions=status.cautions, **checks), 200 if is_well else 503

    @app.get("/metrics")
    def metrics() -> Response:
        return Response(generate_latest(registry), content_type=CONTENT_TYPE_LATEST)

    @app.after_request
    def with_headers(response: Response) -> Response:
        response.headers.update({"Content-Security-Policy": _POLICY, "Cache-Control": "no-store"})
        return response

    return app


def _checks(status: Status) -> dict[str, bool]:
    return {
        "scanning": not is_stalled(status),
        "link": status.is_linked,
        "plan": status.is_current,
        "archive": status.is_archiving,
    }


class _Metrics(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        status = self._service.status
        modes = {mode: mode == status.mode for mode in ("advising", "control", "local")}
        running = {name: is_on for name, is_on in status.is_on.items() if is_on is not None}
        for name, meaning, label, values in (
            ("ok", "1 while this part of the service works.", "part", _checks(status)),
            ("mode", "1 for the mode that the service is in.", "mode", modes),
            ("tank_level_meters", "As measured, above the tank's floor.", "tank", status.levels_m),
            ("pump_running", "1 while a scheduled pump runs, or a valve is open.", "pump", running),
        ):
            family = GaugeMetricFamily(f"wdn_rmpc_{name}", meaning, labels=[label])
            for key, value in values.items():
                family.add_metric([key], float(value))
            yield family
        yield GaugeMetricFamily("wdn_rmpc_cautions", "How many things need a person.", len(status.cautions))
        if status.plan:
            yield GaugeMetricFamily(
                "wdn_rmpc_plan_age_seconds", "Of the last plan.", status.now_s - status.plan.asked_s
            )
        yield CounterMetricFamily("wdn_rmpc_plans", "Plans made.", status.counts.get("plans", 0))
        yield CounterMetricFamily(
            "wdn_rmpc_failed_plans", "Plans that failed or overran.", status.counts.get("failed_plans", 0)
        )
