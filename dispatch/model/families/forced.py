"""A full tank refuses the water of a pump that is forced on. The run itself limits the modes.

Without this the model would store that water above the brim, and count on it afterwards.
"""

from dispatch.model.formulation import Elastic, Formulation, Rank
from dispatch.simulation.mass_balance.layout import Layout


def add(m: Formulation) -> None:
    for name in () if m.site.network else m.problem.state.forced:
        pump, (seconds, _) = m.site.pumps[name], m.problem.forced(name)
        if (tank := Layout(m.site).first_tank(pump.end)) is None:
            continue
        flow = max(flow for flow, _ in pump.duties().values())
        for t, held_s in enumerate(m.overlap(0, seconds).tolist()):
            if held_s:
                # It weighs less than a wall, and less as time goes on: a tank must be full first.
                size = (1.5 + m.edges[t] / seconds) * m.site.tanks[tank].capacity
                refusal = Elastic("refused", name, Rank.SAFETY, size)
                refused = m.add_slack(refusal, m.edges[t], (name, t), most=flow * held_s)
                m.inflow[pump.end][t].append(-refused)
                m.inflow[pump.start][t].append(refused)
