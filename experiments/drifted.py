"""A plant that has drifted from its file, and its SCADA history, both seeded.

    python experiments/drifted.py FILE.inp SEED FOLDER [DAYS]

It writes true.inp and history.csv. The file must be in L/s with Hazen-Williams pipes. It runs plain EPANET and uses
nothing of the product, so that it shares none of its assumptions.
"""

import logging
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

BASE_DEMAND, ELEVATION, HEAD, FLOW, SETTING, ENERGY = 1, 0, 10, 8, 12, 13
MONDAY = "2024-09-02"


def edited(text: str, section: str, change: Callable[[list[str]], Sequence[object]]) -> str:
    """`change` gives each data line's new words."""
    lines, here = [], ""
    for line in text.splitlines():
        here = line.strip().upper() if line.lstrip().startswith("[") else here
        words = line.partition(";")[0].split()
        is_data = here == f"[{section}]" and words and not words[0].startswith("[")
        lines.append(" " + " ".join(map(str, change(words))) if is_data else line)
    return "\n".join(lines) + "\n"


def rows(text: str, section: str) -> list[list[str]]:
    found: list[list[str]] = []
    edited(text, section, lambda words: found.append(words) or words)
    return found


def scaled(words: list[str], at: int, factor: float) -> list[str]:
    return [*words[:at], f"{float(words[at]) * factor:.6g}", *words[at + 1 :]]


def drift(text: str, seed: int) -> tuple[str, list[str]]:
    """Worn pumps, aged pipes, other demands and other trigger levels; and at times a fault that no fit can mend."""
    rng, faults = np.random.default_rng([seed, 7]), []
    wear = {words[4]: rng.uniform(0.86, 1.0) for words in rows(text, "PUMPS") if words[3] == "HEAD"}
    text = edited(text, "CURVES", lambda words: scaled(words, 2, wear.get(words[0], 1.0)))
    text = edited(text, "PUMPS", lambda w: scaled(w, 4, rng.uniform(0.88, 1.0)) if w[3] == "POWER" else w)
    text = edited(text, "ENERGY", lambda w: scaled(w, 2, rng.uniform(0.88, 1.0)) if w[0] == "Global" else w)
    ageing, growth = rng.uniform(0.75, 1.05), rng.uniform(0.8, 1.15)
    text = edited(text, "PIPES", lambda words: scaled(words, 5, ageing * rng.uniform(0.9, 1.1)))
    text = edited(text, "JUNCTIONS", lambda w: scaled(w, 2, growth * rng.uniform(0.8, 1.2)) if len(w) > 2 else w)
    late_h, swing = int(rng.integers(-2, 3)), rng.uniform(0.7, 1.2)
    text = edited(text, "PATTERNS", lambda w: [w[0], *(1 + swing * (np.roll(np.array(w[1:], float), late_h) - 1))])
    if rng.random() < 0.5:
        text = edited(text, "CONTROLS", lambda words: scaled(words, 7, 0.85) if "BELOW" in words else words)
    if rng.random() < 0.1:
        tank = rows(text, "TANKS")[0][0]
        text = edited(text, "TANKS", lambda words: scaled(words, 5, 0.8) if words[0] == tank else words)
        faults.append(f"{tank} is smaller")
    return text, faults


def history(
    text: str,
    days: int,
    seed: int = 1,
    step_s: int = 900,
    gauges: Sequence[str] = (),
    kinds: Sequence[str] = ("level", "status", "flow", "power"),
    noise: float = 1.0,
) -> pd.DataFrame:
    """Each consumer's demand has its own error, which lasts for hours. `gauges` are junctions."""
    from wntr.epanet.toolkit import ENepanet

    logging.disable(logging.WARNING)
    rng, (tanks, pumps) = np.random.default_rng(seed), ([w[0] for w in rows(text, s)] for s in ("TANKS", "PUMPS"))
    bases = {words[0]: float(words[2]) for words in rows(text, "JUNCTIONS") if len(words) > 2 and float(words[2]) > 0}
    errors, records = rng.normal(0, 0.06, len(bases)), []
    with tempfile.TemporaryDirectory() as folder:
        times = f"[TIMES]\n Duration {24 * days}:00\n Report Timestep 0:{min(step_s, 900) // 60}\n"
        times += " Hydraulic Timestep 0:05\n Rule Timestep 0:01\n[END]"
        # EPANET swings the water between twin tanks, as no real ones do, unless their pipe damps it.
        text = edited(text, "PIPES", lambda words: scaled(words, 4, 0.5) if {*words[1:3]} <= {*tanks} else words)
        Path(folder, "plant.inp").write_text(text.replace("[END]", times))
        epanet = ENepanet()
        epanet.ENopen(str(Path(folder, "plant.inp")), str(Path(folder, "plant.rpt")), "")
        node, link, time_s, step = epanet.ENgetnodeindex, epanet.ENgetlinkindex, 0, 1
        epanet.ENopenH()
        epanet.ENinitH(0)

        def height(name: str) -> float:
            return epanet.ENgetnodevalue(node(name), HEAD) - epanet.ENgetnodevalue(node(name), ELEVATION)

        while step:
            if time_s % 3600 == 0:
                errors = 0.8 * errors + 0.036 * rng.normal(size=len(bases))
                for (name, base), error in zip(bases.items(), errors, strict=True):
                    epanet.ENsetnodevalue(node(name), BASE_DEMAND, base * (1 + error))
            epanet.ENrunH()
            if time_s % step_s == 0:
                row = {"Time": pd.Timestamp(MONDAY) + pd.Timedelta(seconds=time_s)}
                row |= {f"{name} level (m)": height(name) + noise * rng.normal(0, 0.01) for name in tanks}
                row |= {f"{name} pressure (m)": height(name) + noise * rng.normal(0, 0.15) for name in gauges}
                for name in pumps:
                    flow, power = (epanet.ENgetlinkvalue(link(name), code) for code in (FLOW, ENERGY))
                    row[f"{name} status"] = int(flow > 0)
                    row[f"{name} flow (L/s)"] = flow * (1 + noise * rng.normal(0, 0.015))
                    row[f"{name} power (kW)"] = power * (1 + noise * rng.normal(0, 0.01))
                records.append(row)
            time_s += (step := epanet.ENnextH())
        epanet.ENcloseH()
        epanet.ENclose()
    logging.disable(logging.NOTSET)
    table = pd.DataFrame(records).set_index("Time").round(2)
    return table[[name for name in table if name.split()[1] in (*kinds, "pressure")]]


def spoiled(table: pd.DataFrame, seed: int) -> pd.DataFrame:
    """With a level that sticks for half a day, spikes, blanks and a gap."""
    rng, table, day = np.random.default_rng([seed, 8]), table.astype(float), table.index.date == table.index.date[0]
    first = int(rng.integers(len(table) - day.sum()))
    table.iloc[first : first + day.sum() // 2, 0] = table.iloc[first, 0]
    analogue = [name for name in table if "status" not in name]
    table[analogue] = table[analogue].mask(rng.random((len(table), len(analogue))) < 0.002, table[analogue] * 3)
    first = int(rng.integers(len(table) - day.sum()))
    return table.mask(rng.random(table.shape) < 0.003).drop(table.index[first : first + day.sum() // 4]).round(2)


def write(text: str, seed: int, folder: Path, days: int = 21) -> list[str]:
    """Plants differ in what they log, and how often. Returns the faults, and what the history lacks."""
    rng, (true, faults) = np.random.default_rng([seed, 9]), drift(text, seed)
    lacking = [kind for kind, chance in (("flow", 0.2), ("power", 0.2)) if rng.random() < chance]
    kinds = [kind for kind in ("level", "status", "flow", "power") if kind not in lacking]
    junctions = [words[0] for words in rows(true, "JUNCTIONS")]
    gauges = rng.choice(junctions, min(rng.integers(4), len(junctions)), replace=False).tolist()
    step_s = int(rng.choice([300, 900, 3600]))
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "true.inp").write_text(true)
    spoiled(history(true, days, seed, step_s, gauges, kinds), seed).to_csv(folder / "history.csv")
    return [*faults, *(f"no {kind}" for kind in lacking), f"{len(gauges)} pressures", f"rows of {step_s // 60} min"]


if __name__ == "__main__":
    print(*write(Path(sys.argv[1]).read_text(), int(sys.argv[2]), Path(sys.argv[3]), *map(int, sys.argv[4:])), sep=", ")
