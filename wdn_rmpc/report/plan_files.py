"""Make a plan and put it in its folder: the one way in which the command and the library write a plan."""

import time
from collections.abc import Callable
from pathlib import Path

from wdn_rmpc.planning.folder import locked, replace_files
from wdn_rmpc.planning.plan import Plan, check_not_superseded, check_replaceable, save_plan


def issue_plan(make: Callable[[], Plan], folder: Path, previous: object, overwrite: bool) -> Plan:
    """The folder is not locked while the plan is made, so that a run which hangs holds up no other."""
    begun_s = time.time()
    if not overwrite:
        check_replaceable(folder, previous)
    plan = make()
    from wdn_rmpc.report.plan_chart import save_chart  # Matplotlib is slow to load, and bad input need not wait

    def write(empty: Path) -> None:
        save_plan(plan, empty, begun_s)
        save_chart(plan, empty)

    with locked(folder):
        check_not_superseded(plan, folder, begun_s, overwrite)
        replace_files(folder, write)
    return plan
