from services.runtime.work_queue import WorkQueue


def test_an_urgent_site_goes_first_but_starves_no_other():
    queue, served = WorkQueue(), []
    queue.add("abca")
    for _ in range(6):
        queue.add("x", urgent=True)
        served.append(queue.next(0))
    assert served == list("xaxbxc")
    assert [queue.next(0), queue.next(0)] == ["x", None]
