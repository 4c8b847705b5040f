"""Time a step of the Gymnasium environment against the plant's own hour.

python experiments/environment_speed.py NETWORK [NETWORK ...]
"""

import sys
import time

import numpy as np

import wdn_rmpc
from wdn_rmpc.results.runs import Episode
from wdn_rmpc.setup.opened import Setup
from wdn_rmpc.simulation.scenarios import scenarios_of

TURNS = 7


def main(networks: list[str]) -> None:
    for network in networks:
        study = wdn_rmpc.load_study(network)
        env, scenarios = wdn_rmpc.make_env(study), scenarios_of(Setup.of(study))
        actions = [env.action_space.high * (hour % 6 < 4) for hour in range(study.hours)]
        schedules = [wdn_rmpc.Schedule(dict(zip(env.actions, each.tolist(), strict=True))) for each in actions]
        decisions = [wdn_rmpc.Decision(np.zeros(1), schedule=each) for each in schedules]
        stepped_s, plant_s = [], []
        for _ in range(TURNS):
            env.reset(seed=1)
            began_s = time.process_time()
            for action in actions:
                env.step(action)
            stepped_s.append(time.process_time() - began_s)
            with scenarios.plant(Episode(study.scenarios[0], 1, 0, study.hours), own_rules=False) as plant:
                began_s = time.process_time()
                for decision in decisions:
                    plant.step(decision)
                plant_s.append(time.process_time() - began_s)
        ours_ms, theirs_ms = (1000 * min(each) / study.hours for each in (stepped_s, plant_s))
        print(f"{study.name}: a step takes {ours_ms:.2f} ms, {ours_ms / theirs_ms:.2f} times the plant's hour")


if __name__ == "__main__":
    main(sys.argv[1:])
