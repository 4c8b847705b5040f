"""A plan leaves the pumps to the file's rules only where those do as well."""

import json
import shutil
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_pump_is_started_where_the_cheaper_rules_would_leave_the_band(cli, tmp_path):
    """The tutorial's town. Its rules wait until the level is down to 2 m."""
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    Path("town.toml").write_text('network = "town.inp"\n[tanks.T1]\nmin_level_m = 2.15\n')
    now = "--levels", "T1=2.3", "--running", "none", "--time", "2025-01-06 06:00"
    code, output = cli("plan", "town.toml", "--prices", "tariff.csv", "--controller", "robust-fixed", *now)
    assert code == 0, output
    made = json.loads(Path("plan/plan.json").read_text())
    assert made["mode"] == "schedule" and made["hours"][0]["flow_lps:PU1"] > 0
    assert made["guaranteed"] and min(hour["level_low_m:T1"] for hour in made["hours"]) >= 2.15
