from services.kafka.twin_agent import OffsetGuard


def admitted(guard, offsets, committed=5):
    return [offset for offset in offsets if guard.admits("p", offset, committed)]


def test_a_dropped_record_is_read_again_before_any_later_one():
    guard = OffsetGuard()
    assert admitted(guard, [5, 6, 8, 9]) == [5, 6]
    assert guard.seeks() == {"p": 7}
    assert admitted(guard, [10, 7, 8, 9, 10]) == [7, 8, 9, 10]
    assert guard.seeks() == {}


def test_the_first_record_must_be_the_committed_one():
    guard = OffsetGuard()
    assert admitted(guard, [6, 7]) == []
    assert guard.seeks() == {"p": 5}


def test_a_hole_that_is_still_there_the_second_time_is_real():
    guard = OffsetGuard()
    assert admitted(guard, [5, 8, 9, 8, 9]) == [5, 8, 9]
