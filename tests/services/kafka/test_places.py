from services.kafka.places import Places


def admitted(places, offsets, committed=5):
    return [offset for offset in offsets if places.admits("p", offset, committed)]


def test_a_dropped_record_is_read_again_before_any_later_one():
    places = Places()
    assert admitted(places, [5, 6, 8, 9]) == [5, 6]
    assert places.seeks() == {"p": 7}
    assert admitted(places, [10, 7, 8, 9, 10]) == [7, 8, 9, 10]
    assert places.seeks() == {}


def test_the_first_record_must_be_the_committed_one():
    places = Places()
    assert admitted(places, [6, 7]) == []
    assert places.seeks() == {"p": 5}


def test_a_hole_that_is_still_there_the_second_time_is_real():
    places = Places()
    assert admitted(places, [5, 8, 9, 8, 9]) == [5, 8, 9]
