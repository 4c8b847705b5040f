"""Plot the time of one solver iteration against the horizon N, on the paper's problem, with fitted exponents.

    python experiments/scaling.py PICTURE.png

PIQP solves the dense form (M, v and Lambda) and the sparse subsystem form. The Riccati method solves the sparse
form by its structure. Times are CPU time on one thread, of a second solve.
"""

import argparse
import time

import numpy as np
from matplotlib.figure import Figure
from solver_problems import paper_problem
from threadpoolctl import threadpool_limits

from wdn_rmpc.control.solvers.backends import Piqp
from wdn_rmpc.control.solvers.chain import Method, make_method
from wdn_rmpc.control.solvers.dense import DenseMethod
from wdn_rmpc.control.solvers.riccati.interior import RiccatiMethod
from wdn_rmpc.report import style

FORMS = {
    "dense, PIQP": (lambda: DenseMethod(Piqp()), (8, 12, 16, 24, 32)),
    "sparse, PIQP": (lambda: make_method("piqp"), (12, 24, 36, 48, 72)),
    "sparse, Riccati": (RiccatiMethod, (24, 48, 72, 96, 120, 168)),
}


def ms_per_iteration(method: Method, N: int) -> float:
    problem = paper_problem(N)
    method.solve(problem)
    start = time.process_time()
    policy = method.solve(problem)
    return 1000 * (time.process_time() - start) / policy.iterations


@style.styled()
def draw(picture: str) -> None:
    figure = Figure((8, 5))
    ax = figure.subplots()
    for name, (make, horizons) in FORMS.items():
        ms = [ms_per_iteration(make(), N) for N in horizons]
        label = f"{name}: exponent {np.polyfit(np.log(horizons), np.log(ms), 1)[0]:.1f}"
        print(f"{label}; ms at N =", ", ".join(f"{N}: {each:.2f}" for N, each in zip(horizons, ms, strict=True)))
        ax.loglog(horizons, ms, "o-", label=label)
    ticks = [8, 12, 24, 48, 96, 168]
    ax.set_xticks(ticks, map(str, ticks))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()
    ax.set(xlabel="Horizon N, hours", ylabel="Time of one iteration, ms")
    ax.grid()
    ax.legend(frameon=False, loc="lower right")
    style.save(figure, picture)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("picture")
    with threadpool_limits(1):
        draw(parser.parse_args().picture)
