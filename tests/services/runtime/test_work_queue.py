from services.runtime.work_queue import Agenda


def test_an_urgent_site_goes_first_but_starves_no_other():
    agenda, served = Agenda(), []
    agenda.add("abca")
    for _ in range(6):
        agenda.add("x", urgent=True)
        served.append(agenda.next(0))
    assert served == list("xaxbxc")
    assert [agenda.next(0), agenda.next(0)] == ["x", None]
