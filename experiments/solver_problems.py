"""Seeded problems for the solvers' benchmarks and tests."""

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.control.formulation.problem import Problem

# The Randers model of Urkmez, Kallesoe, Bendtsen, Kerrigan and Leth, arXiv:2507.18492, with the authors'
# published parameters, doi:10.5281/zenodo.13908277.
# fmt: off
DEMAND = np.array([
    32.8558, 23.4978, 20.2395, 20.7607, 24.9586, 52.0984, 138.3209, 129.2237, 112.0088, 106.6881, 100.8867,
    96.8999, 93.1164, 91.3616, 83.1925, 85.6749, 97.4281, 110.102, 109.1647, 103.2733, 97.432, 83.2823,
    75.8405, 53.5114,
])
PRICE = np.array([
    0.2159, 0.2148, 0.2034, 0.1957, 0.1948, 0.1988, 0.42, 0.8963, 0.9089, 1.0669, 0.9669, 0.9658, 0.9174,
    0.835, 0.8354, 0.9388, 1.0403, 1.1773, 1.109, 0.8936, 0.5393, 0.2671, 0.2461, 0.2229,
])
# fmt: on


def paper_problem(N: int = 24, hour: int = 0, x0: tuple[float, float] = (53.0, 53.0)) -> Problem:
    """The paper's problem, with flows as shares of 100 L/s and an hour at full flow costing about 1."""
    A = np.array([[0.9867, 0.0134], [0.0417, 0.9577]])
    B = 100 * np.array([[0.0013, 0.0005], [0.0008, 0.0035]])
    C, D, inlet = np.diag([0.9956, 0.9793]), 100 * np.diag([0.0217, 0.0759]), np.array([11.0, 3.0])
    hours = (hour + np.arange(N)) % 24
    drift = np.outer(DEMAND[hours], [-0.0012, -0.0014])

    H, q = np.zeros((2 * N, 2 * N)), np.zeros(2 * N)
    free, forced = np.array(x0), np.zeros((2, 2 * N))  # the heads are free + forced @ v
    for k, price in enumerate(PRICE[hours] * 100 * 0.00981 / 50):
        flow = np.eye(2, 2 * N, 2 * k)
        H += price * flow.T @ (C @ forced + D @ flow)
        q += price * flow.T @ (C @ free - inlet)
        free, forced = A @ free + drift[k], A @ forced + B @ flow

    penalty = _penalties(N, 2, 2, np.zeros(0))
    return Problem(
        A,
        B,
        np.zeros((0, 2)),
        np.zeros((0, 2)),
        np.array(x0),
        drift,
        np.tile(np.diag([0.054, 0.083]), (N, 1, 1)),
        np.tile([52.3, 52.2, 0, 0], (N, 1)),
        np.tile([53.8, 53.6, 1, 1], (N, 1)),
        penalty,
        penalty,
        H + H.T,
        q,
        np.zeros((0, 2 * N)),
        np.zeros(0),
        np.zeros(0),
    )


def random_problem(
    seed: int,
    n: int = 3,
    m: int = 2,
    r: int = 0,
    l: int | None = None,
    N: int = 8,
    R: int | None = None,
    noise: float = 0.03,
    curvature: float = 0.1,
    hinges: int = 0,
    peak: float | None = None,
    hour: int = 0,
) -> Problem:
    """A network-like problem. `noise` is the hourly disturbance in metres, `hinges` the number of kinks in
    each pump's hourly cost, and `peak` the penalty of the peak-power rows, if there are to be any."""
    rng = np.random.default_rng(seed)
    l, R = n if l is None else l, N if R is None else R
    exchange = rng.uniform(0, 0.06 / n, (n, n))
    A = np.eye(n) + exchange - np.diag(exchange.sum(axis=1))
    B = rng.uniform(0.01, 0.05, (n, m))
    B[np.arange(max(n, m)) % n, np.arange(max(n, m)) % m] += rng.uniform(0.2, 1.0, max(n, m))
    middle, half_band = rng.uniform(3, 55, n), rng.uniform(1, 2.5, n)
    hours = (hour + np.arange(N)) % 24
    drift = middle - A @ middle - np.outer(DEMAND[hours] / 200, B.sum(axis=1))
    E = np.tile(noise * (np.eye(n, l) + rng.normal(0, 0.3 / np.sqrt(max(l, 1)), (n, l))), (R, 1, 1))

    K, L = rng.uniform(0, 1 / n, (r, n)), rng.normal(0, 1, (r, m))
    least = K @ middle + L.sum(axis=1) * 0.4 - rng.uniform(0.5, 2, r)
    lower = np.tile(np.concatenate([middle - half_band, np.zeros(m), least]), (N, 1))
    upper = np.tile(np.concatenate([middle + half_band, np.ones(m), np.full(r, np.inf)]), (N, 1))
    penalty = _penalties(N, n, m, 10 ** rng.uniform(3, 6, r))

    q = np.outer(PRICE[hours], rng.uniform(0.5, 1.5, m)).ravel()
    coupling = rng.normal(size=(m, m))
    H = curvature * np.kron(np.diag(PRICE[hours]), coupling @ coupling.T / m)
    G = np.tile(np.eye(N * m), (hinges, 1))
    side_upper = rng.uniform(0.2, 0.9, len(G))
    side_penalty = rng.uniform(0, 1, len(G)) * (rng.random(len(G)) > 0.1)
    if peak is not None:
        power = np.kron(np.eye(N), rng.uniform(0.5, 1.5, m))
        G = np.block([[G, np.zeros((len(G), 1))], [power, -np.ones((N, 1))]])
        side_upper = np.concatenate([side_upper, np.where(np.arange(N) % 5 == 4, np.inf, 0)])
        side_penalty = np.concatenate([side_penalty, np.full(N, peak)])
        H, q = np.pad(H, (0, 1)), np.append(q, 2.0)

    x0 = middle + half_band * np.random.default_rng([seed, hour]).uniform(-0.6, 0.6, n)
    return Problem(A, B, K, L, x0, drift, E, lower, upper, penalty, penalty, H, q, G, side_upper, side_penalty)


def _penalties(N: int, n: int, m: int, extra: Array) -> Array:
    penalty = np.tile(np.concatenate([np.full(n, 1e3), np.full(m, np.inf), extra]), (N, 1))
    penalty[0, :n] = 1e5
    return penalty
