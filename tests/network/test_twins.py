"""Controls and rules on a joined tank act at the levels at which they did."""

import numpy as np
import pytest

from wdn_rmpc.network.reader import read_network

TWIN = "[TANKS]\nT2 53 5 2.5 8 14 0\n[PIPES]\nP5 T1 T2 5 400 120\n[PUMPS]"
CONTROLS = " LINK PU1 OPEN IF NODE T1 BELOW 2\n LINK PU1 CLOSED IF NODE T1 ABOVE 5"
RULES = """[RULES]
RULE 1
IF {0} BELOW {1}
THEN PUMP PU1 STATUS IS OPEN
RULE 2
IF {0} ABOVE {2}
THEN PUMP PU1 STATUS IS CLOSED"""


@pytest.mark.parametrize(
    "operation",
    [
        CONTROLS.replace("NODE", "JUNCTION"),
        RULES.format("TANK T1 LEVEL", 2, 4),
        RULES.format("TANK T1 PRESSURE", 2, 4),
        RULES.format("NODE T1 PRESSURE", 19.6, 39.2) + "\n[OPTIONS]\nPressure KPA",
        RULES.format("RESERVOIR T1 HEAD", 57, 59),
        RULES.format("TANK T2 PRESSURE", 4, 6),
        "[RULES]\nRULE 1\nIF TANK T1 DEMAND ABOVE 13\nTHEN PUMP PU1 SETTING IS 0.9\n[EMITTERS]\nT1 5\n[DEMANDS]\nT1 9",
    ],
)
def test_the_store_is_operated_as_its_tanks_are_in_plain_epanet(operation, town, tmp_path, epanet):
    path = town(("[PUMPS]", TWIN), (CONTROLS, operation), ("Report Timestep 1:00", "Rule Timestep 0:00:10"))
    network = read_network(path)
    assert [twin.name for twin in network.twins] == ["T1"]
    # With steps this short, the tanks hardly swing.
    for name, text in {"joined": network.inp.text, "apart": path.read_text()}.items():
        text = text.replace("Hydraulic Timestep 1:00", "Hydraulic Timestep 0:01").replace("T2 5 400", "T2 20 250")
        (tmp_path / f"{name}.inp").write_text(text)
    joined, apart = (epanet(tmp_path / f"{name}.inp", 10) for name in ("joined", "apart"))
    np.testing.assert_allclose(joined.levels_m["T2"], apart.levels_m["T2"], atol=0.05)
