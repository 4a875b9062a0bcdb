"""Rivers fill reservoirs, which owe a release downstream and spill what they cannot hold."""

from dispatch.model.formulation import Elastic, Formulation, Rank


def add(m: Formulation) -> None:
    problem = m.problem
    for name, reservoir in m.site.reservoirs.items():
        inflow = problem.forecast.inflow(m.site, name, problem.state.time)
        volumes = (problem.means(inflow, m.network.edges) * m.seconds).tolist()
        owed = Elastic("min_release", name, Rank.SAFETY, 2 * m.site.tanks[name].capacity)
        m.released[name] = [m.variable("released", (name, t)) for t in m.periods]
        for t, released in enumerate(m.released[name]):
            m.inflow[name][t] += [volumes[t], -released]
            if reservoir.spills_to:
                m.inflow[reservoir.spills_to][t].append(released)
            if least := reservoir.min_release[m.month(t)] * m.seconds[t]:
                m.keep(owed, m.edges[t], released, low=least)
            if volumes[t] < 0:  # an empty reservoir loses nothing more
                dry = Elastic("dry", name, Rank.SAFETY, 1.5 * m.site.tanks[name].capacity)
                m.inflow[name][t].append(m.add_slack(dry, m.edges[t], (name, t), most=-volumes[t]))
