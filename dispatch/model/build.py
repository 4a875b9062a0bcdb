"""Which constraint families make up each model, and in which order they are added."""

from dispatch.gc_pause import collector_paused
from dispatch.model import costs, operating_limits, pumps, scarcity, water
from dispatch.model.formulation import Formulation
from dispatch.model.network import Network
from dispatch.problem import Problem


@collector_paused()
def dispatch_model(problem: Problem, network: Network, seed: int = 0) -> Formulation:
    """The MILP of a plan, with an objective for each rank. A `seed` varies how ties are broken."""
    m = Formulation(problem, network)
    # The families that move water come first, because the others limit and price those flows.
    water.define_storage(m)
    water.define_reservoirs(m)
    pumps.define_modes(m)
    water.define_hydraulics(m)
    water.define_demand(m)
    water.define_mains(m)
    water.define_forced_overflow(m)
    water.define_water_balance(m)

    pumps.define_switching(m)
    pumps.define_switch_step(m)
    pumps.define_wear_limits(m)
    for define in operating_limits.FAMILIES:
        define(m)
    scarcity.define_fair_cuts(m)

    costs.define_energy_cost(m)
    costs.define_demand_charges(m)
    costs.define_water_cost(m)
    costs.define_tiered_prices(m)
    costs.define_recirculation_penalty(m)
    costs.define_start_costs(m)
    costs.define_change_penalty(m)
    costs.define_tie_breaks(m, seed)
    m.define_objectives()
    return m


def define_study_families(m: Formulation) -> None:
    """The families that the drought and rota studies share. Each study adds its own demand first.

    Their periods are months or shifts, so they do not plan when a pump switches.
    """
    water.define_storage(m)
    water.define_reservoirs(m)
    pumps.define_modes(m)
    water.define_mains(m)
    water.define_water_balance(m)

    operating_limits.define_source_limits(m)
    operating_limits.define_plant_limits(m)
    operating_limits.define_seasonal_limits(m)
    operating_limits.define_outages(m)
    operating_limits.define_flow_sums(m)

    costs.define_energy_cost(m)
    costs.define_water_cost(m)
