"""Fencing, with a rival's writes placed at the worst moments."""

import msgspec
import pytest
from confluent_kafka import admin as rd

from dispatch.schedule import Schedule, Switch
from dispatch.state import State
from services.dispatcher.authority.adoption import adopt
from services.dispatcher.decision import Job
from services.kafka.clients import Sender
from services.kafka.cluster import Cluster
from services.kafka.dispatch_role import DispatchRole
from services.kafka.settings import read_settings
from services.runtime.fleet import SiteMovedError
from tests.services.kafka.rig import check_setpoints, until
from tests.services.village import START, plan_of, village

JOB = Job(village(), State(START, {"tower": 4.0}), [])


def planned(running):
    plan = plan_of(0, Schedule({"lift": [Switch(0, running)]}))
    return lambda memory: adopt(memory, JOB, plan, "order")


def cluster_of(rig):
    return Cluster(read_settings(rig.address, None, rig.environment))


def serving(cluster):
    role = DispatchRole([JOB.site], cluster)
    cluster.supervise("dispatcher", role.work)
    until(lambda: cluster.fatal or not role.fault())
    return role


def revision(rig):
    return int(dict(rig.records("memory")[-1].headers())["revision"])


def rival_writes(rig, memory, number):
    headers = {"revision": str(number)}
    rig.produce("memory", msgspec.json.encode(memory), "village", headers=headers)


def test_of_two_dispatchers_only_the_first_to_write_is_heard(rig, monkeypatch):
    with cluster_of(rig) as cluster:
        role = serving(cluster)
        first = role.update("village", planned(1), role.generation)
        second = role.update("village", planned(1), role.generation)

        # A worker that lost the site wakes up and writes. Its record must not stay the last.
        rival_writes(rig, planned(0)(first), stale := revision(rig))
        until(lambda: revision(rig) == stale + 1)
        assert role.controller_states["village"] == second
        assert rig.messages("memory")[-1]["setpoints"][0]["value"] == 1

        # Now we are the one that is too late, by less than any check of membership can see.
        send, generation, theirs = Sender.send, role.generation, planned(1)(second)

        def overtaken(sender, messages, headers=()):
            if headers:
                monkeypatch.undo()
                rival_writes(rig, theirs, stale + 2)
            return send(sender, messages, headers)

        monkeypatch.setattr(Sender, "send", overtaken)
        with pytest.raises(SiteMovedError):
            role.update("village", planned(0), generation)

        # The rival died before it sent its setpoints, so they are sent for it.
        until(lambda: len(rig.messages("setpoints")) >= 3 and not role.fault())
        with pytest.raises(SiteMovedError):
            role.update("village", planned(0), generation)
        role.update("village", planned(1), role.generation)
        heard = check_setpoints(rig.messages("setpoints"))["village"]
        assert {seq: each["value"] for seq, each in heard.items()} == {1: 1, 2: 1, 3: 1, 4: 1}


def test_a_new_owner_goes_on_from_the_last_seq_and_repeats_nothing(real, rig):
    for seq in (1, 2):
        with cluster_of(rig) as cluster:
            role = serving(cluster)
            assert role.update("village", planned(1), role.generation).seq == seq
            until(lambda: rig.lag("dispatch", "memory") == 0)
    assert [each["seq"] for each in rig.messages("setpoints")] == [1, 2]

    admin = rd.AdminClient(rig.client())
    topics = [name for name in admin.list_topics(timeout=60).topics if rig.prefix in name]
    for grown in admin.create_partitions([rd.NewPartitions(name, 5) for name in topics]).values():
        grown.result(60)
    until(lambda: all(len(admin.list_topics(t, 60).topics[t].partitions) == 5 for t in topics))
    with cluster_of(rig) as cluster:
        serving(cluster)
        assert "had 4 partitions and now have 5" in str(cluster.fatal)
