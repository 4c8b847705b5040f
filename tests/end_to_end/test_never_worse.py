"""On generated networks, `robust` does no worse than the file's own rules."""

import pytest
from conftest import run_epanet
from generated_networks import broken_promises, scores
from generator import generate


def test_generated_networks_repeat_and_differ_and_plain_epanet_runs_them(tmp_path):
    towns = [generate(seed) for seed in range(40)]
    assert generate(7) == towns[7] and len({town.text for town in towns}) == len(towns)
    for town in towns:
        (tmp_path / "town.inp").write_text(town.text)
        assert run_epanet(tmp_path / "town.inp", 2).levels_m


@pytest.mark.parametrize("seed", range(3))
def test_robust_is_never_worse_than_the_rules(seed):
    assert broken_promises(*scores(seed, days=1)) == []
