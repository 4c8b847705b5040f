"""A number in the wrong unit is refused with its line and its likely fix, or doubted if it is only odd."""

import pytest

import wdn_rmpc
from wdn_rmpc.config.resolve import open_network


def pipes(diameters, roughness=120):
    return [(f"  {old}  120 ", f"  {new}  {roughness} ") for old, new in zip((250, 200, 150), diameters, strict=True)]


def option(text):
    return [("Headloss H-W", text)]


@pytest.mark.parametrize(
    ("changes", "on_the_line", "hint"),
    [
        ([("PU1 OPEN", "PU1 80")], "PU1 80", "0.8 may be meant"),
        ([("HEAD HC1", "HEAD HC1 SPEED 1450")], "1450", "rpm"),
        ([("[CONTROLS]", "[STATUS]\n PU1 50\n[CONTROLS]")], "PU1 50", "Hz"),
        ([("HEAD HC1", "HEAD HC1 PATTERN S\n[PATTERNS]\n S 0 0\n S 0 90")], "S 0 90", "0.9 may be meant"),
        ([("[ENERGY]", "[RULES]\nRULE 1\nIF TANK T1 LEVEL < 1\nTHEN PUMP PU1 SETTING IS 95\n[ENERGY]")], "95", "0.95"),
        ([("Efficiency 75", "Efficiency 0.75")], "0.75", "75 may be meant"),
        ([("[ENERGY]", "[CURVES]\n E 20 0.6\n E 40 0.8\n[ENERGY]\n Pump PU1 Efficiency E")], "E 40", "80 may be"),
        (pipes([0.25, 0.2, 0.15]), "P2", "metres, 200 is meant"),
        (pipes([10, 8, 6]), "P2", "inches, 203.2 is meant"),
        (pipes([250, 200, 150], roughness=0.1), "0.1", "Headloss to D-W"),
        (option("Headloss D-W"), "120", "Headloss to H-W"),
        ([("6    14 ", "6    14000 ")], "14000", "mm, 14 is meant"),
        ([("HC1  40  52", "HC1  40  5.1")], "5.1", "heads in m"),
        ([("HEAD HC1", "POWER 30000")], "30000", "power in kW"),
        (option("Demand Multiplier 110"), "110", "1.1 may be meant"),
        (option("Specific Gravity 998"), "998", "water has 1"),
    ],
)
def test_an_impossible_number_is_refused_with_its_line(town, changes, on_the_line, hint):
    path = town(*changes)
    with pytest.raises(wdn_rmpc.InputError, match=hint) as refusal:
        open_network(wdn_rmpc.load_study(path))
    number = int(str(refusal.value).split(", line ")[1].split(":")[0])
    assert on_the_line in path.read_text().split("\n")[number - 1]


def test_a_slip_that_no_check_names_shows_in_the_files_own_week(town):
    """Elevations in decimetres."""
    with pytest.raises(wdn_rmpc.InputError, match="half of the demand never has a pressure above -1"):
        open_network(wdn_rmpc.load_study(town((" J2  20", " J2  200"), (" J3  24", " J3  240"))))


@pytest.mark.parametrize(
    ("changes", "doubt"),
    [
        ([("PU1 OPEN", "PU1 1.8")], "speed of 1.8"),
        ([("HC1  40  52", "HC1  2400  52")], "flows in LPS"),
        ([("HC1  40  52", "HC1  0.04  52")], "flows in LPS"),
        ([("HC1  40  52", "HC1  40  510")], "heads in m"),
        ([("ABOVE 5", "ABOVE 85")], "not a head or a percentage"),
        (option("Demand Multiplier 0.001"), "days of demand"),
    ],
)
def test_an_odd_number_is_a_caution(town, changes, doubt):
    assert doubt in open_network(wdn_rmpc.load_study(town(*changes))).baseline.doubts[0]


@pytest.mark.parametrize(
    "changes",
    [
        [("[PUMPS]", " WIDE J3 T1 1 9999 199\n THIN J3 J4 10 0.001 1\n[PUMPS]")],  # dummy pipes
        [  # demands as shares of a total
            *((f"  {lps}       DAY", f"  {lps / 20}  DAY") for lps in (8, 7, 5)),
            *option("Demand Multiplier 20"),
        ],
        [(" LINK PU1", ";"), ("[CONTROLS]", "[STATUS]\n PU1 CLOSED\n[CONTROLS]")],  # no operation yet
    ],
)
def test_what_sound_files_do_is_not_doubted(town, changes):
    assert not open_network(wdn_rmpc.load_study(town(*changes))).baseline.doubts
