"""The risk of rationing: its criteria by hand, and the synthetic records by their statistics."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import signal, stats

from dispatch.errors import InputError
from dispatch.studies.drought.policies import POLICIES, Inflow, run
from dispatch.studies.drought.risk import assess_risk, criteria, ensemble
from dispatch.studies.drought.synthetic import synthetic_records
from tests.dispatch.studies.test_drought import JANUARY, flows, posed, system

SEASONS = 1 + 0.8 * np.cos(np.arange(12) * np.pi / 6)


def test_the_criteria_by_hand():
    cuts = np.array([[0, 0.1, 0.3, 0, 0.2], [0.4, 0, 0, 0, 0]])
    # Four months fail, in three spells. Three have a next month, and two of those recover.
    assert criteria(cuts) == approx((6 / 10, 2 / 3, (0.3 + 0.2 + 0.4) / 3))
    assert criteria(np.zeros((2, 3))) == (1, None, None)


def test_each_whole_year_of_the_record_is_a_start_from_todays_level():
    record = [10] * 12 + [0] * 12 + [np.nan] * 12 + [4] * 12
    site, study = posed(system(held=15), record, months=2)
    members = ensemble(site, replace(study, first=JANUARY + 1200), 0, 0)
    assert [each.name for each in members] == ["2020-01", "2021-01", "2023-01"]
    risk = assess_risk(site, replace(study, first=JANUARY + 1200), members, ["rule", "foresight"])
    assert flows(np.ravel([x.served["town"] for x in risk.of("rule")])) == [10, 10, 10, 5, 10, 10]
    assert flows(risk.of("foresight")[1].served["town"]) == [7.5, 7.5]

    late = assess_risk(site, replace(study, first=JANUARY + 1200), members, ["rule"], deadline=0)
    assert (len(late.members), len(late.of("rule")), late.left_out) == (1, 1, 2)


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.system)])
def test_a_model_that_is_solved_again_gives_what_a_new_one_gives(workers):
    record = np.random.default_rng(1).uniform(-4, 14, 48)
    bands, outlook = [{"below": "15%", "supply": "60%"}], {"months": 4}
    written = system(held=22, bands=bands, min_release="1 m3/s", drought={"outlook": outlook})
    site, study = posed(written, record, mean=8, months=4)
    risk = assess_risk(site, study, ensemble(site, study, 0, 0), POLICIES, workers)
    for policy in POLICIES:
        for year, course in enumerate(risk.of(policy)):
            alone = run(site, replace(study, first=JANUARY + 12 * year, policy=policy)).course
            assert course.served["town"] == approx(alone.served["town"], rel=1e-5)
            assert course.stored["lake"] == approx(alone.stored["lake"], abs=100)
    assert sum(each.deficit(site) > 0 for each in risk.of("rolling")) > 1


def rivers(years=80):
    """Two skewed, seasonal rivers, with a memory of months and a slower one that they share."""
    noise = np.random.default_rng(5).standard_normal((3, 12 * years))
    slow = signal.lfilter([0.25], [1, -0.95], noise[0])
    scores = slow + signal.lfilter([0.6], [1, -0.4], noise[1:])
    made = np.tile(SEASONS, years) * np.exp(0.4 * scores) * [[30], [2]]
    return {n: Inflow(JANUARY, q, SEASONS, "") for n, q in zip("ab", made, strict=True)}


def statistics(a, b):
    years = a.reshape(-1, 12)
    scores, others = (
        stats.zscore(stats.rankdata(x.reshape(-1, 12), axis=0)).ravel() for x in (a, b)
    )
    totals = years.sum(axis=1)
    return [
        *years.mean(axis=0),
        totals.std(),
        np.corrcoef(totals[1:], totals[:-1])[0, 1],
        *(np.corrcoef(scores[lag:], scores[:-lag])[0, 1] for lag in (1, 3, 12)),
        np.corrcoef(scores, others)[0, 1],
        np.convolve(a, np.ones(24), "valid").min(),  # the driest two years
    ]


def test_no_statistic_tells_the_record_from_synthetic_ones_but_shuffled_months_fail():
    record = rivers()
    made = synthetic_records(record, JANUARY, 960, 60, seed=0)
    found = np.array([statistics(each["a"].flows, each["b"].flows) for each in made])

    def distance(a, b):
        return np.abs(statistics(a, b) - found.mean(axis=0)) / found.std(axis=0)

    assert distance(record["a"].flows, record["b"].flows).max() < 2
    shuffled = np.random.default_rng(0).permuted(record["a"].flows.reshape(-1, 12), axis=0).ravel()
    assert distance(shuffled, record["b"].flows)[12:18].min() > 3


def test_each_month_keeps_its_distribution_whatever_the_first_month():
    record = rivers()
    record["a"].flows[100:130] = np.nan
    made = np.array(
        [each["a"].flows for each in synthetic_records(record, JANUARY + 7, 12, 150, 0)]
    )
    for k in range(12):
        observed = record["a"].flows[(7 + k) % 12 :: 12]
        assert stats.ks_2samp(made[:, k], observed[~np.isnan(observed)]).pvalue > 0.05


def test_a_seed_repeats_and_a_short_record_is_refused():
    def first(count, seed):
        return synthetic_records(rivers(12), JANUARY, 6, count, seed)[0]["a"].flows.tolist()

    assert first(1, seed=3) == first(4, seed=3) != first(1, seed=4)
    with pytest.raises(InputError, match="has 9 years"):
        synthetic_records(rivers(9), JANUARY, 6, 1, 0)


def test_a_river_that_never_changes_stays_so():
    record = {"a": Inflow(JANUARY, np.tile(SEASONS, 10), SEASONS, "")}
    assert synthetic_records(record, JANUARY, 12, 1, 0)[0]["a"].flows == approx(SEASONS)
