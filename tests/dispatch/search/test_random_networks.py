"""A sample of benchmarks/random_networks.py."""

import pytest

from benchmarks.random_networks import verdict


@pytest.mark.parametrize("seed", range(10))
def test_a_random_network_gets_a_plan(seed, tmp_path):
    assert verdict(seed, tmp_path, 0.3, referee=None) in ("verified", "relaxed")


@pytest.mark.system
@pytest.mark.parametrize("first", range(100, 220, 20))
def test_the_referee_accepts_every_verified_plan(first, referee, tmp_path):
    found = {seed: verdict(seed, tmp_path, 0.5, referee) for seed in range(first, first + 20)}
    assert {seed: said for seed, said in found.items() if said.startswith("refused")} == {}
    assert list(found.values()).count("verified") >= 5
