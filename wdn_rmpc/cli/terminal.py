"""What the commands show: progress bars, notes and tables. Users' text is never read as markup."""

import textwrap
import time
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Self

from rich import box
from rich.console import Console
from rich.measure import Measurement
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from wdn_rmpc.calibration.procedure import Calibration
from wdn_rmpc.config.schema import Study
from wdn_rmpc.model.surrogate import Model, Outline
from wdn_rmpc.planning.plan import Plan
from wdn_rmpc.plants.controlled_network import ControlledNetwork
from wdn_rmpc.report import calibration, choices, plans
from wdn_rmpc.report.headline import Headline, answer
from wdn_rmpc.report.scorecards import beside_published
from wdn_rmpc.report.tables import Grid, comparison, descriptions, fit_of_states
from wdn_rmpc.results import diagnostics
from wdn_rmpc.results.read import Results
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.setup.progress import Observer

LOG_EVERY_S = 30  # where the output is no terminal, and so shows no bars

if TYPE_CHECKING:
    from wdn_rmpc.assessment.procedure import Assessment


class Terminal(Observer):
    """As a context, it shows progress bars, and says `on_interrupt` after Ctrl-C."""

    def __init__(self, on_interrupt: str = "") -> None:
        self._console = Console(markup=False, highlight=False, emoji=False)
        self._on_interrupt = on_interrupt
        name = TextColumn("{task.description}", markup=False)
        self._bars = Progress(name, BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), console=self._console)
        self._tasks: dict[str, TaskID] = {}
        self._logged_s = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if self._tasks:
            self._bars.stop()
        if kind is KeyboardInterrupt:
            self.say(f"Stopped. {self._on_interrupt}")

    def say(self, text: str, style: str | None = None) -> None:
        self._console.print(_printable(text), style=style, soft_wrap=True)

    def warn(self, notes: Iterable[str]) -> None:
        for note in notes:
            self.say(f"Caution: {note}", "yellow")

    def opened(self, setup: Setup) -> None:
        for note in diagnostics.assumptions(setup):
            self.say(note)

    def modelled(self, study: Study, controlled: ControlledNetwork | None, model: Outline) -> None:
        if controlled:
            for note in diagnostics.structure(controlled, model.storage if isinstance(model, Model) else None):
                self.say(note)
            if isinstance(model, Model):
                self.show(fit_of_states(model, study.demand.error))
            self.warn(diagnostics.cautions(controlled, model, controlled.limits, study.demand.error))

    def progress(self, label: str, done: int, total: int) -> None:
        if label not in self._tasks:
            self._bars.start()
            self._tasks[label] = self._bars.add_task(label, total=total)
        self._bars.update(self._tasks[label], completed=done)
        if not self._console.is_interactive and time.monotonic() >= self._logged_s + LOG_EVERY_S:
            self._logged_s = time.monotonic()
            shares = (f"{task.description} {task.percentage:.0f}%" for task in self._bars.tasks if task.visible)
            self.say(f"Progress at {time.strftime('%H:%M:%S')}: {', '.join(shares)}")

    def given_up(self, label: str) -> None:
        if label in self._tasks:
            self._bars.update(self._tasks[label], visible=False)

    def compare(self, results: Results) -> None:
        """The answer comes last, where the eye lands."""
        self.say("")
        for name, text in descriptions(results).items():
            self.say(f"{name}: {text}.")
        self.show(comparison(results))
        if (published := beside_published(results)).rows:
            self.show(published)
        self.warn([*diagnostics.of_runs(results.summary), *choices.cautions(choices.Choices.of(results))])
        self._conclude(answer(results))

    def _conclude(self, found: Headline) -> None:
        self.say("\n" + found.headline, "bold")
        if found.basis:
            for card in found.cards:
                by = f" ({card.controller})" if card.controller else ""
                self.say(f"  {card.label}{by}: {card.value}. {card.note.rstrip('.')}. {card.added}".rstrip())
            self.say(found.basis)
        for remark in found.remarks:
            self.say(remark)
        if len(found.side_effects.headings) > 2:
            self.show(found.side_effects)
        if found.assumed:
            self.say("Assumed, as it was not given:")
        for subject, text in found.assumed.items():
            self.say(f"  {subject}: {text}")

    def present(self, plan: Plan) -> None:
        """It opens with what to do now. The flag comes last, where the eye lands."""
        title, *orders = plans.what_now(plan)
        self.say(title, "bold")
        for order in orders:
            self.say(f"  {order}")
        self.warn(plan.cautions)
        self.say("")
        for note in plan.notes:
            if note not in plan.cautions:
                self.say(note)
        for grid in plans.hourly(plan):
            self.show(grid)
        if plan.pumps.groupby("pump").speed.nunique().max() <= 1:  # speeds that change hourly would fill the screen
            self.show(plans.switching(plan))
        self.say("\n" + plans.heading(plan), "bold")
        self.say(plan.verdict, "green" if plan.guaranteed else "bold red")
        for risk in plan.risks:
            self.say(f"  {risk}", "red")

    def calibrated(self, found: Calibration) -> None:
        """The verdict comes last, where the eye lands."""
        for title, sentences in calibration.sections(found).items():
            if sentences:
                self.say(f"\n{title}", "bold")
            for sentence in sentences:
                self.say(f"  {sentence}")
        self.show(calibration.errors(found))
        self.warn([*found.history.doubts, *found.cautions])
        self.say("\n" + found.verdict, "bold green" if found.is_good else "bold red")
        for objection in found.objections:
            self.say(f"  {objection}", "red")

    def assessed(self, found: "Assessment") -> None:
        """The advice comes last, where the eye lands."""
        from wdn_rmpc.report import assessment  # which a plan must not wait for

        self.show(assessment.effects(found))
        self.show(assessment.savings(found))
        self.warn(found.cautions)
        self.say(assessment.MODEL[found.is_calibrated], None if found.is_calibrated else "yellow")
        self.say("\n" + " ".join(assessment.advice(found)), "bold")

    def show(self, grid: Grid) -> None:
        """A table is never cut to fit, as a cut number reads as another."""
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for i, heading in enumerate(grid.headings):
            table.add_column(
                _stacked(heading, [row[i] for row in grid.rows]),
                justify="left" if i < grid.labels else "right",
            )
        for row in grid.rows:
            table.add_row(*map(_printable, row))
        roomy = self._console.options.update(width=10_000)
        table.width = Measurement.get(self._console, roomy, table).maximum
        self._console.print(table, crop=False)
        if grid.note:
            self.say(grid.note)


def _stacked(heading: str, cells: Sequence[str]) -> str:
    """A heading on as many lines as keep its column narrow."""
    width = max(map(len, [*cells, *heading.split()]))
    return textwrap.fill(_printable(heading), max(width, 8), break_on_hyphens=False)


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() or character == "\n" else "?" for character in text)
