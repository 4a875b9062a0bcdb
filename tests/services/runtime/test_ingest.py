from msgspec.structs import replace

from services.runtime.ingest import IngestBatch
from tests.services.village import START, message, village

SITES = {"village": village()}


def taken(snapshot, seconds, readings):
    intake, raw = IngestBatch(SITES, lambda _: snapshot), message(seconds, readings)
    wall = START.timestamp() + seconds
    intake.apply(intake.read(raw, wall), raw, wall)
    assert not intake.refusals
    return intake.snapshots["village"]


def test_books_that_cannot_be_closed_do_not_stop_the_stream(caplog):
    last = taken(taken(None, 0, {"lift.status": 1}), 300, {"tower.level": 4})
    accounts = {
        name: replace(each, flow=None) for name, each in last.twin.estimator.balances.items()
    }
    broken = replace(last.twin, estimator=replace(last.twin.estimator, balances=accounts))
    twin = taken(replace(last, twin=broken), 600, {"tower.level": 4.03}).twin
    assert (twin.values["tower.level"].value, twin.history) == (4.03, broken.history)
    assert "was reset" in caplog.text


def test_a_misspelt_tag_is_named_until_a_day_after_it_was_put_right():
    last = taken(taken(None, 0, {"tower.levl": 4}), 86000, {"tower.level": 4})
    assert last.unknown_tags == ["tower.levl"]
    assert taken(last, 87000, {"tower.level": 4}).unknown_tags == []
