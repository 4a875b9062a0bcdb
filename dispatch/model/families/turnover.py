"""A share of each tank's capacity must leave it every day, to keep its water fresh."""

from itertools import pairwise

from dispatch.clock import whole_days
from dispatch.inputs.units import DAY
from dispatch.model.formulation import Elastic, Formulation, Rank
from dispatch.trace import Meter


def add(m: Formulation) -> None:
    for name, tank in m.site.tanks.items():
        if tank.turnover:
            elastic = Elastic("turnover", name, Rank.STORAGE, tank.capacity)
            for begins, ends in pairwise(whole_days(m.problem.seconds).tolist()):
                least = tank.turnover * tank.capacity * (ends - begins) / DAY
                m.keep(elastic, begins, m.passed_between(Meter("tank", name), begins, ends), least)
