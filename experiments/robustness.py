"""Compare `robust` with the other controllers, and with itself less each of its levers.

    python experiments/robustness.py Net3 van_zyl.inp --large ctown.inp --prices FILE --out DIR

Prints three Markdown tables and draws DIR/robustness.png. Finished runs are kept in DIR, and reused.
A large network is spared the levers and the slow controllers.
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

import wdn_rmpc
from wdn_rmpc.control.mpc import PredictiveController
from wdn_rmpc.control.uncertainty.learned import LearnedUncertainty
from wdn_rmpc.control.variable_speed import FlowOptimiser
from wdn_rmpc.report import scatters, style

SCENARIOS = [
    {"name": "usual"},
    {"name": "high", "demand": "high"},
    {"name": "aged", "pipe_ageing": 0.15, "pump_wear": 0.05},
]
EXTREME = {"name": "extreme", "generators": [[-1.0, -1.0], [1.0, 1.0]]}
OTHERS = ["rules", "nompc", "ctmpc1", "ctmpc1.5", "ctmpc2", "dfmpc", "foresight"]


class NoBias(LearnedUncertainty):
    def bias_m(self):
        return 0 * super().bias_m()


class NoWidening(LearnedUncertainty):
    def widening_m(self):
        return tuple(0 * side for side in super().widening_m())


class NoWholeDay(LearnedUncertainty):
    def disturbances(self, observation, last_disturbance_m):
        return replace(super().disturbances(observation, last_disturbance_m), stricter=None)


class Boxed(LearnedUncertainty):
    def __init__(self, model, coverage, hours):
        super().__init__(model.model_copy(update={"errors": None}), coverage, hours)


def variant(
    kind: type[LearnedUncertainty], hours: int, model: wdn_rmpc.Model, limits: wdn_rmpc.Limits
) -> PredictiveController:
    return PredictiveController(model, limits, kind(model, 1.0, hours), FlowOptimiser())


LEVERS = {
    "box": partial(variant, Boxed, 1),
    "no-bias": partial(variant, NoBias, 1),
    "no-widening": partial(variant, NoWidening, 1),
    "no-whole-day": partial(variant, NoWholeDay, 1),
    "3-hours": partial(variant, LearnedUncertainty, 3),
}


def summaries(
    networks: list[str], large: list[str], prices: str | None, out: Path
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Five seeds of the usual demand error; and one seed of each scenario, with every controller and lever."""
    seeds, stress = {}, {}
    for network in networks + large:
        name, study = Path(network).stem, partial(wdn_rmpc.load_study, network, prices={"file": prices})
        few = study(seeds=[1, 2, 3, 4, 5], controllers=["nompc", "foresight", "ctmpc1", "robust"])
        results = wdn_rmpc.run(few, out / name / "seeds")
        seeds[name] = results.summary.assign(violation_hours=lambda rows: rows.violation_hours * rows.seeds)
        others, levers = (["ctmpc1"], {}) if network in large else (OTHERS, LEVERS)
        every = study(scenarios=SCENARIOS, controllers=["robust", *others])
        stress[name] = wdn_rmpc.run(every, out / name / "stress", model=results.model, controllers=levers).summary
    hardest = wdn_rmpc.load_study("paper-table1", days=10, controllers=["robust"], scenarios=[EXTREME])
    stress["paper-table1"] = wdn_rmpc.run(hardest, out / "paper", controllers=LEVERS).summary
    return tuple(pd.concat(each, names=["network"]).reset_index(0) for each in (seeds, stress))


def print_table(rows: pd.DataFrame, controllers: list[str], yardstick: str) -> None:
    print(f"\nAdjusted cost a day of {yardstick}, and the others' against it (violation hours)\n")
    print(f"| | {' | '.join(f'`{name}`' for name in controllers)} |\n|---|{'--:|' * len(controllers)}")
    for (network, scenario), own in rows.groupby(["network", "scenario"], sort=False):
        own = own.set_index("controller")
        cost, cells = own.adjusted_cost_per_day, []
        for name in controllers:
            figure = f"{cost[name]:,.0f}" if name == yardstick else f"{cost[name] / cost[yardstick] - 1:+.1%}"
            cells.append(f"{figure} ({own.violation_hours[name]:.0f})")
        print(f"| {network}, {scenario} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("networks", nargs="+")
    parser.add_argument("--large", nargs="+", default=[])
    parser.add_argument("--prices")
    parser.add_argument("--out", type=Path, required=True)
    arguments = parser.parse_args()
    seeds, stress = summaries(arguments.networks, arguments.large, arguments.prices, arguments.out)
    print_table(seeds, ["nompc", "foresight", "ctmpc1", "robust"], "nompc")
    on_epanet = stress[stress.network.isin(seeds.network) & ~stress.controller.isin(list(LEVERS))]
    print_table(on_epanet, ["ctmpc1", "robust"], "ctmpc1")
    small = stress[stress.network.isin(stress.network[stress.controller.isin(list(LEVERS))])]
    print_table(small, ["robust", *LEVERS], "robust")
    panels = on_epanet[on_epanet.network.isin(small.network)]
    panels = panels.assign(scenario=panels.network + ", " + panels.scenario)
    style.save(scatters.cost_against_violations(panels, "robust"), arguments.out / "robustness.png")


if __name__ == "__main__":
    main()
