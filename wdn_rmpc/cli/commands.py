"""The commands. Each imports what it needs when it runs, so that --help answers at once."""

import os
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wdn_rmpc.cli.flags import FLAGS, takes_study
from wdn_rmpc.errors import InputError, RunError, missing_extra

if TYPE_CHECKING:
    from wdn_rmpc.config.schema import Study
    from wdn_rmpc.network.elements import Network

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what is already there.")]
Jobs = Annotated[int | None, typer.Option(metavar="N", min=1, help="Runs at once; by default one a core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
_RESUMES = "Finished runs are saved, and the same command carries on from them."
_EXAMPLES = ("town.inp", "tariff.csv", "history.csv", "history-since.csv")
_RUN_FLAGS = [name for name in FLAGS if name != "drive_price"]
_ASSESS_FLAGS = [name for name in FLAGS if name not in ("model", "controllers", "days", "seeds", "solver", "drive")]
_PLAN_FLAGS = [
    name for name in _RUN_FLAGS if name not in ("controllers", "days", "seed", "seeds", "start", "demand_start")
]


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"wdn-rmpc {version('wdn-rmpc')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Robust pump scheduling for water networks, in closed loop with EPANET. Try: wdn-rmpc run net3"""


@app.command()
@takes_study(*_RUN_FLAGS)
def run(
    study: "Study",
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default results, results-2, ...")] = None,
    overwrite: Overwrite = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Identify a model, run each controller in closed loop, and report."""
    from wdn_rmpc.cli.terminal import Terminal
    from wdn_rmpc.report.page import write_page
    from wdn_rmpc.simulation.runner import run_study

    with Terminal(_RESUMES) as terminal:
        results = run_study(study, out, terminal, jobs=jobs, scheduler=scheduler, overwrite=overwrite)
    terminal.compare(results)
    terminal.say(f"Report: {write_page(results)}")
    if failures := results.details["failures"]:
        raise RunError(failures, results.folder)


@app.command()
def examples(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to put them.")] = Path("town"),
    overwrite: Overwrite = False,
) -> None:
    """Copy the manual's example network, tariff and histories into a folder."""
    from wdn_rmpc.config.load import bundled_folder
    from wdn_rmpc.text import write_bytes

    files = {out / name: (bundled_folder() / "examples" / name).read_bytes() for name in _EXAMPLES}
    if (taken := [path for path in files if os.path.lexists(path)]) and not overwrite:
        raise InputError(f"{taken[0]} already exists. Choose another --out, or add --overwrite to replace it.")
    for path, data in files.items():
        write_bytes(path, data)
    print(f"Copied {', '.join(_EXAMPLES)} to {out}. In that folder, try: wdn-rmpc run town.inp --prices tariff.csv")


@app.command()
@takes_study()
def init(
    study: "Study",
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default NAME.toml, here.")] = None,
    history: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="A SCADA export, whose tags to map. May be repeated.")
    ] = None,
    date_order: Annotated[str | None, typer.Option(metavar="dmy|mdy", help="Where an export leaves it open.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a commented study file, with the stations and tanks found in a network."""
    from wdn_rmpc.cli.terminal import Terminal
    from wdn_rmpc.config.template import tag_tables, write_template
    from wdn_rmpc.results.diagnostics import structure
    from wdn_rmpc.setup.history import history_of, overview

    path = out or Path(f"{study.name}.toml")
    if path.suffix.lower() != ".toml":
        raise InputError(f"--out {path}: a study file's name ends in .toml.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another --out, or add --overwrite to replace it.")
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f"--date-order is {date_order!r}: write it as dmy or mdy.")
    findings: list[str] = []

    def tags(network: "Network") -> str:
        if not history:
            return ""
        ordered = study.model_copy(update={"history": study.history.model_copy(update={"date_order": date_order})})
        found = history_of(ordered, network, history)
        findings.extend(overview(found))
        return tag_tables(found, date_order)

    with Terminal() as terminal:
        for note in [*structure(*write_template(study, path, tags)), *findings]:
            terminal.say(note)
    terminal.say(f"Wrote {path}. Edit it, and then: wdn-rmpc run {path}")


@app.command()
@takes_study("network", "drive", "max_starts", "ideal_pumps", "demand_error")
def identify(
    study: "Study",
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to save the model.")] = Path("model.json"),
    overwrite: Overwrite = False,
    seed: Annotated[int | None, typer.Option(metavar="S", min=0, help="Of the trial flows.")] = None,
) -> None:
    """Fit and validate the surrogate, and save it for run --model and for plan."""
    from wdn_rmpc.cli.terminal import Terminal
    from wdn_rmpc.config.model_file import check_replaceable, save_model
    from wdn_rmpc.config.resolve import open_network
    from wdn_rmpc.setup.surrogate import identify_study

    path = out / "model.json" if out.is_dir() else out
    if seed is not None:
        study = study.model_copy(update={"identification": study.identification.model_copy(update={"seed": seed})})
    controlled = open_network(study)
    if not overwrite:
        check_replaceable(path, controlled.network.fingerprint if controlled else "")
    with Terminal() as terminal:
        model = identify_study(study, terminal, controlled)
        terminal.modelled(study, controlled, model)
    save_model(model, path)
    terminal.say(f"Model: {path}")


@app.command()
@takes_study("timezone", "date_order")
def calibrate(
    study: "Study",
    history: Annotated[list[Path], typer.Option(metavar="FILE", help="A SCADA export. Repeat it for several.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the model, its study and the page.")] = Path(
        "calibrated"
    ),
    overwrite: Overwrite = False,
) -> None:
    """Fit the network's pumps, pipes and demand to the plant's history, and say whether to trust the result."""
    from wdn_rmpc.calibration.files import NETWORK, REPORT, STUDY, check_free
    from wdn_rmpc.calibration.procedure import calibrate_study
    from wdn_rmpc.cli.terminal import Terminal
    from wdn_rmpc.report.calibration_page import save_calibration

    check_free(out, study, history, overwrite)
    with Terminal() as terminal:
        found = calibrate_study(study, history, terminal)
    save_calibration(found, out)
    terminal.calibrated(found)
    terminal.say(f"Report: {out / REPORT}\nModel: {out / NETWORK}. To use it: wdn-rmpc run {out / STUDY}")


@app.command()
@takes_study(*(name for name in FLAGS if FLAGS[name].keys.startswith("prices.")))
def verify(
    study: "Study",
    history: Annotated[list[Path], typer.Option(metavar="FILE", help="A SCADA export. Repeat it for several.")],
    since: Annotated[str, typer.Option(metavar="YYYY-MM-DD", help="When the new operation began.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the page and verification.json.")] = Path("verified"),
    overwrite: Overwrite = False,
) -> None:
    """Measure what a change of operation has saved, from the history before it and since."""
    from wdn_rmpc.calibration.files import check_free
    from wdn_rmpc.cli.terminal import Terminal
    from wdn_rmpc.report.verification import FILES, save_verification
    from wdn_rmpc.verification.procedure import verify_study

    check_free(out, study, history, overwrite, FILES)
    terminal, found = Terminal(), verify_study(study, history, since)
    save_verification(found, out)
    for note in found.notes:
        terminal.say(note)
    terminal.warn(found.cautions)
    terminal.say(f"\n{found.verdict}", "bold")
    terminal.say(f"Report: {out / FILES[0]}")


@app.command()
@takes_study(*_ASSESS_FLAGS)
def assess(
    study: "Study",
    year: Annotated[int | None, typer.Option(metavar="YYYY", help="By default, 365 days from the start.")] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the page, its table and the runs.")] = Path(
        "assessment"
    ),
    options: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="Of triggers, robust-fixed, robust, drive and drive:PUMP.")
    ] = None,
    weeks: Annotated[int | None, typer.Option(metavar="N", help="To run with plans; 6 by default, up to 52.")] = None,
    overwrite: Overwrite = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Estimate what new trigger levels, hourly plans and drives would each save in a year."""
    from wdn_rmpc.assessment.procedure import assess_study
    from wdn_rmpc.cli.readings import parse_names
    from wdn_rmpc.cli.terminal import Terminal
    from wdn_rmpc.report.assessment_page import save_assessment

    with Terminal(_RESUMES) as terminal:
        found = assess_study(
            study,
            out,
            terminal,
            save_assessment,
            year=year,
            options=parse_names(options) if options else None,
            weeks=weeks,
            jobs=jobs,
            scheduler=scheduler,
            overwrite=overwrite,
        )
    terminal.assessed(found)
    terminal.say(f"Report: {out / 'report.html'}")


@app.command()
def report(folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run.")]) -> None:
    """Draw report.html again, from saved results."""
    from wdn_rmpc.cli.terminal import Terminal
    from wdn_rmpc.report.page import write_page
    from wdn_rmpc.results.read import Results

    results, terminal = Results.load(folder), Terminal()
    terminal.compare(results)
    terminal.say(f"Report: {write_page(results)}")


@app.command()
@takes_study(*_PLAN_FLAGS)
def plan(
    study: "Study",
    levels: Annotated[
        list[str] | None, typer.Option(metavar="T1=3.2,T2=4", help="Each tank's measured level, in metres.")
    ] = None,
    levels_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A SCADA export with the levels, wide or long.")
    ] = None,
    trust_levels: Annotated[
        bool, typer.Option("--trust-levels", help="Believe the levels, however far from the last plan's.")
    ] = False,
    time: Annotated[
        str | None, typer.Option(metavar="'YYYY-MM-DD HH:MM'", help="Local time of the levels; by default now.")
    ] = None,
    controller: Annotated[str | None, typer.Option(metavar="NAME", help="By default robust, or the study's.")] = None,
    running: Annotated[list[str] | None, typer.Option(metavar="P1,P2", help="The pumps that are on, or none.")] = None,
    unavailable: Annotated[
        list[str] | None, typer.Option(metavar="P1,P2", help="The pumps that are out for the whole plan.")
    ] = None,
    previous: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Last hour's plan, to check the levels and count the starts.")
    ] = None,
    peak: Annotated[float, typer.Option(metavar="KW", help="So far in the billing period of a demand charge.")] = 0,
    out: Annotated[Path, typer.Option(metavar="DIR", help="An earlier plan there is replaced.")] = Path("plan"),
    overwrite: Overwrite = False,
) -> None:
    """Schedule the next 24 hours, from a saved model and measured levels."""
    from wdn_rmpc.cli.readings import parse_levels, parse_names
    from wdn_rmpc.cli.terminal import Terminal
    from wdn_rmpc.planning.planner import make_plan
    from wdn_rmpc.report.plan_files import issue_plan

    terminal = Terminal()
    make = partial(
        make_plan,
        study,
        parse_levels(levels or []),
        time,
        terminal,
        levels_file=levels_file,
        trust_levels=trust_levels,
        controller=controller,
        running=parse_names(running) if running else None,
        previous=previous,
        peak_kw=peak,
        unavailable=parse_names(unavailable or []),
    )
    terminal.present(issue_plan(make, out, previous, overwrite))
    terminal.say(f"Plan: {out / 'plan.csv'}, with pumps.csv, plan.json and plan.png")


@app.command()
@takes_study(*_PLAN_FLAGS, as_loader=True)
def serve(
    study: Callable[[], "Study"],
    port: Annotated[int, typer.Option(metavar="N", min=0, max=65535, help="Of the page.")] = 8080,
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="Where the page listens.")] = "127.0.0.1",
    demo: Annotated[bool, typer.Option("--demo", help="Run against a simulated plant, on a fast clock.")] = False,
    write: Annotated[bool, typer.Option("--write", help="Send the commands and the heartbeat.")] = False,
    levels_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A SCADA export that keeps growing, in place of OPC UA.")
    ] = None,
    archive: Annotated[Path | None, typer.Option(metavar="FILE", help="By default NAME.sqlite, here.")] = None,
) -> None:
    """Plan every hour from a plant's readings, keep an archive, and show a page for the control room."""
    if not all(map(find_spec, ("asyncua", "flask", "prometheus_client", "waitress"))):
        raise missing_extra("serve needs further libraries", "live")
    from wdn_rmpc.cli.terminal import Terminal
    from wdn_rmpc.service.launch import run_service

    run_service(study, Terminal(), (host, port), archive, levels_file, is_demo=demo, writes=write)
