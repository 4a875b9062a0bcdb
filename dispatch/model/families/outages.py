"""Nothing passes a source, plant or main that is out of service. Pumps lose modes instead."""

from dispatch.model.formulation import Elastic, Formulation, Rank


def add(m: Formulation) -> None:
    site = m.site
    for name in dict.fromkeys(o.asset for o in site.outages if o.asset not in site.switched):
        elastic = Elastic("outage", name, Rank.SAFETY, 1.0)
        for t in m.out_of_service(name).nonzero()[0].tolist():
            m.keep(elastic, m.edges[t], m.passed(site.meter(name), t), 0.0, 0.0)
