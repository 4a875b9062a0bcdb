"""The search against enumeration, with the equations written out again from the paper."""

import math
import random
from dataclasses import replace
from itertools import permutations, product
from pathlib import Path

import pytest

from dispatch.errors import InputError
from dispatch.studies.pressures.goals import Goal
from dispatch.studies.pressures.load import load_village, weight_sets
from dispatch.studies.pressures.search import study
from dispatch.studies.pressures.village import Design, Fitting, House, Village

COLINA = load_village(Path(__file__).parents[4] / "examples/colina-verde/site.yaml")
WEIGHT_SETS = weight_sets(COLINA.site)
HOURLY = 1.2 * 1.5 * 0.057 * 2 / 8  # m3/h for a person
FALL = 1.273 * HOURLY * 8 / 2.2**2


def changed(village, section, **values):
    part = getattr(village.site, section).model_copy(update=values)
    return replace(village, site=village.site.model_copy(update={section: part}))


def best(village, goal, seconds=600):
    return study(village, {"": goal}, seconds)[""]


def per_metre(house, diameter):
    return 7.779e-4 * (HOURLY * house.inhabitants / 3600) ** 1.75 / diameter**4.75


def unaided(house):
    return 222.9 - house.elevation - per_metre(house, house.pipe_diameter) * house.pipe_length


def hamlet(seed):
    draw = random.Random(seed)
    manifolds, count = draw.choice([(1, 6), (2, 5), (2, 6), (3, 4), (4, 3)])
    top = draw.choice([214, 221, 223])
    houses = [
        House(
            str(k), top - 9 * draw.random() ** 2, draw.randint(1, 14), 0.026, draw.uniform(9, 300)
        )
        for k in range(count)
    ]
    return changed(Village(COLINA.site, houses), "supply", manifolds=manifolds)


class Judge:
    """The objective as the manual states it."""

    def __init__(self, village, goal):
        self.houses, self.manifolds = village.houses, village.site.supply.manifolds
        self.ceiling, self.shares = goal.max_pressure or math.inf, goal.shares
        people, opening = village.inhabitants, [unaided(house) for house in self.houses]
        self.level = max(1, min(opening) - FALL * people / self.manifolds)
        self.widest = max(max(opening) - min(opening), FALL * people)
        self.most_lifted = people * max(1 + FALL * people - min(opening), 1e-9)

    def ends(self, manifolds):
        pairs = list(zip(self.houses, manifolds, strict=True))
        return [
            unaided(house) - FALL * sum(other.inhabitants for other, m in pairs if m == own)
            for house, own in pairs
        ]

    def house(self, house, end, tube, boost):
        pressure = end + boost - per_metre(house, 0.003) * tube
        if not (0 <= tube <= 10 and 1 - 1e-7 <= pressure <= self.ceiling + 1e-7):
            return math.inf
        cost = (10 + 4 * tube if tube else 0) + (15 if boost else 0)
        each = self.shares.cost * cost / 65
        each += self.shares.differences * max(pressure - self.level, 0) / self.widest
        energy = self.shares.energy * house.inhabitants * boost / self.most_lifted
        return each / len(self.houses) + energy

    def design(self, fittings):
        ends = self.ends([each.manifold for each in fittings])
        rows = zip(self.houses, ends, fittings, strict=True)
        return sum(self.house(house, end, each.tube, each.boost) for house, end, each in rows)

    def least(self):
        """Over every assignment, any house's boost, and more heads and tubes than can matter."""
        scores = []
        for manifolds in product(range(self.manifolds), repeat=len(self.houses)):
            ends = self.ends(manifolds)
            for head in {0, *(1 - end + more for end in ends if end < 1 for more in (0, 0.3))}:
                rows = zip(self.houses, ends, strict=True)
                scores.append(sum(self._alone(house, end, head) for house, end in rows))
        return min(scores)

    def _alone(self, house, end, head):
        return min(
            self.house(house, end, tube, boost)
            for boost in (0, head)
            for aim in (1, self.level, self.ceiling)
            for tube in (0, 10, (end + boost - aim) / per_metre(house, 0.003))
        )


@pytest.mark.parametrize("seed", range(60))
def test_small_villages_match_enumeration(seed):
    draw = random.Random(-seed)
    village = hamlet(seed)
    weights = None if seed % 2 else draw.choice(list(WEIGHT_SETS.values()))
    goal = Goal(weights, draw.choice([None, None, 3] if weights else [1, 1.5, 4]))
    judge, outcome = Judge(village, goal), best(village, goal)
    assert outcome.gap == 0
    assert judge.design(outcome.design.fittings) == pytest.approx(judge.least(), abs=2e-8)
    assert bool(outcome.unmet) == math.isinf(judge.least())


def cheapest_under_a_cap(village, ceiling, mean):
    """Over every assignment and set of restrictors. Tube goes first where it loses most head."""
    houses, costs = village.houses, [math.inf]
    rates = [per_metre(house, 0.003) for house in houses]
    order = sorted(range(len(houses)), key=lambda k: -rates[k])
    for manifolds in product(range(village.site.supply.manifolds), repeat=len(houses)):
        ends = Judge(village, Goal()).ends(manifolds)
        ready = [end if end >= 1 else end + 1 - min(ends) for end in ends]
        for fitted in product((0, 1), repeat=len(houses)):
            most = [f * min(p - 1, 10 * r) for f, p, r in zip(fitted, ready, rates, strict=True)]
            lost = [max(each - ceiling, 0) for each in ready]
            if any(a > b + 1e-9 for a, b in zip(lost, most, strict=True)):
                continue
            for k in order:
                lost[k] = min(
                    lost[k] + max(sum(ready) - sum(lost) - mean * len(houses), 0), most[k]
                )
            if sum(ready) - sum(lost) <= mean * len(houses) + 1e-9:
                tube = sum(loss / rate for loss, rate in zip(lost, rates, strict=True))
                costs.append(10 * sum(fitted) + 4 * tube + 15 * sum(end < 1 for end in ends))
    return min(costs)


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(n, marks=pytest.mark.system) for n in range(6, 16))]
)
def test_a_cap_on_the_mean_matches_enumeration(seed):
    village, draw = hamlet(seed), random.Random(-seed)
    ceiling, mean = draw.choice([4, 8, 30]), draw.uniform(1, 4)
    outcome = best(village, Goal(None, ceiling, mean))
    cost = sum(outcome.design.costs) if outcome.holds else math.inf
    assert outcome.gap == 0
    assert cost == pytest.approx(cheapest_under_a_cap(village, ceiling, mean), abs=1e-4)


def test_a_cap_counts_beside_weights():
    free = best(COLINA, Goal(WEIGHT_SETS["engineers"]))
    capped = best(COLINA, free.goal._replace(max_mean=1.1))
    assert free.design.mean_pressure > 1.1 >= capped.design.mean_pressure - 1e-6
    score = Judge(COLINA, free.goal).design
    even = best(COLINA, Goal(WEIGHT_SETS["residents"])).design  # its mean is 1.08
    assert score(free.design.fittings) < score(capped.design.fittings) <= score(even.fittings)


def test_a_file_with_no_weight_sets_keeps_those_of_the_paper():
    assert weight_sets(COLINA.site.model_copy(update={"weight_sets": {}})) == WEIGHT_SETS
    assert len(COLINA.site.weight_sets) == 12


def test_one_house_by_hand():
    # Four people draw 0.1026 m3/h. It loses 1.9324 m in the pipe and 8.3289 m in a metre of
    # tube, and the tank falls by 0.2159 m.
    village = Village(COLINA.site, COLINA.houses[:1])
    design = Design(village, [Fitting(1, tube=2, boost=3)])
    assert design.pressures(0) == pytest.approx([27.4 - 1.9324 - 16.6578 + 3], abs=0.01)
    assert design.pressures(0)[0] - design.pressures()[0] == pytest.approx(0.2159, abs=1e-4)
    assert design.costs == [10 + 8 + 15]
    # 15 supplies of 0.8208 m3, lifted 3 m at an efficiency of one half
    assert design.monthly_energy == pytest.approx(15 * 0.8208 * 9810 * 3 / 0.5)
    assert design.monthly_cost == pytest.approx(0.6 * 15 * 0.8208 * 9810 * 3 / 0.5 / 3.6e6)
    assert design.booster_power == pytest.approx(9810 * 0.1026 / 3600 * 3 / 0.5)
    assert design.outside(11) == {"1": design.pressures()[0]}
    assert list(Design(village, [Fitting(1, tube=3)]).outside()) == ["1"]


def test_colina_verde_today_is_near_the_papers():
    assert max(Design.today(COLINA).pressures()) == pytest.approx(20.32, abs=0.5)


@pytest.mark.parametrize("name", ["residents", "engineers"])
def test_the_papers_views_come_out_cheaper_and_more_even_than_its_own(name):
    design = best(COLINA, Goal(WEIGHT_SETS[name])).design
    assert design.cost_per_house < 16.77
    assert max(design.pressures()) < 4.44
    assert sum(design.pressures()) / 34 < 1.255


def test_equation_8_as_printed_leaves_house_10_too_high():
    outcome = best(changed(COLINA, "supply", days_between=1), Goal(max_pressure=4.44))
    assert (list(outcome.unmet), outcome.gap) == (["10"], 0)


def test_the_order_of_the_houses_does_not_matter():
    shuffled = Village(COLINA.site, random.Random(1).sample(COLINA.houses, 34))
    assert best(shuffled, Goal(max_pressure=1)).design.cost_per_house == pytest.approx(
        best(COLINA, Goal(max_pressure=1)).design.cost_per_house
    )


def test_with_no_time_the_design_holds_and_its_gap_is_honest():
    outcome = best(COLINA, Goal(max_pressure=1), seconds=0)
    assert not outcome.unmet
    assert 0 < outcome.design.cost_per_house * (1 - outcome.gap) < 13.40


def test_the_tank_never_runs_dry():
    design = best(changed(COLINA, "tank", level=4.5), Goal()).design
    assert max(design.loads.values()) * FALL <= 4.5
    three = Village(COLINA.site, [House(name, 200, 10, 0.02, 50) for name in "abc"])
    with pytest.raises(InputError, match="runs dry"):
        best(changed(three, "tank", level=16 * FALL), Goal())


def test_manifolds_keep_the_numbers_with_which_fewest_houses_move():
    found = [each.manifold for each in best(COLINA, Goal(max_pressure=1)).design.fittings]
    houses = [replace(house, manifold=3 - m) for house, m in zip(COLINA.houses, found, strict=True)]
    again = best(Village(COLINA.site, houses), Goal(max_pressure=1)).design
    assert [each.manifold for each in again.fittings] == [house.manifold for house in houses]


@pytest.mark.parametrize("seed", range(8))
def test_no_other_numbering_of_the_manifolds_moves_fewer_houses(seed):
    draw = random.Random(seed)
    houses = [replace(house, manifold=draw.randint(1, 4)) for house in COLINA.houses[:12]]
    village = changed(Village(COLINA.site, houses), "supply", manifolds=4)
    fitted = best(village, Goal(), seconds=0).design.fitted
    staying = [
        sum(house.manifold == numbers[fitting.manifold - 1] for house, fitting in fitted)
        for numbers in permutations(range(1, 5))
    ]
    assert staying[0] == max(staying)
