"""The real village is worked by hand here, so that it shares no code with its model."""

import random
from dataclasses import replace as with_changes

import msgspec
import pytest
import yaml

from dispatch.calibration import Calibration
from dispatch.schedule import Schedule
from services.dispatcher.authority.adoption import adopt
from services.dispatcher.authority.reconcile import resume
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.decision import decide
from services.dispatcher.deviations import planned_level
from services.dispatcher.learning import learn
from services.dispatcher.model_state import Learning
from services.dispatcher.planning.inputs import plan_inputs
from services.dispatcher.planning.mpc import plan_with_fallback
from services.dispatcher.tasks import WorkerError
from telemetry.calibration.parameters import Estimate
from telemetry.calibration.samples import Samples
from telemetry.twin import Twin, fold
from tests.services.village import START, TEXT, frame, plan_of, village

SITE, T0, HOUR = village(), START.timestamp(), 3600


def directly(task, _):
    return task()


def stored(value, kind):
    return msgspec.json.decode(msgspec.json.encode(value), type=kind)


class Village:
    """Pumps take turns to fill the tower from 3 m to 5 m. The service only watches and learns."""

    def __init__(self, site=SITE):
        self.site, self.twin, self.controller = site, None, ControllerState()
        self.seconds, self.level, self.running, self.turn = 0, 4.0, True, 0
        self.noise = random.Random(0)

    def live(self, hours, flows, powers=None, demand=10.0, metered=True, area=100.0):
        for _ in range(12 * hours):
            pump, readings = list(flows)[self.turn % len(flows)], {}
            for name, flow in flows.items():
                is_on = self.running and name == pump
                readings[f"{name}.status"] = is_on
                if metered:
                    readings[f"{name}.flow"] = is_on * flow * self.noise.gauss(1, 0.01)
                if powers:
                    readings[f"{name}.power"] = is_on * powers[name] * self.noise.gauss(1, 0.01)
            readings["tower.level"] = self.level + self.noise.gauss(0, 0.01)
            self.twin, events = fold(self.site, self.twin, frame(self.seconds, readings))
            for event in events:
                self.controller = self.controller.request_plan(event)
            if job := self.job():
                plan = plan_of(self.seconds, Schedule())
                controller = adopt(self.controller, learn(job, directly), plan, "advice")
                self.controller = stored(controller, ControllerState)
                self.twin = stored(self.twin, Twin)
            self.level += 0.3 * (self.running * flows[pump] - demand) / area
            if self.level > 5 if self.running else self.level < 3:
                self.running, self.turn = not self.running, self.turn + self.running
            self.seconds += 300
        return self

    def job(self, site=None):
        return decide(site or self.site, self.controller, self.twin, self.twin.time)

    def next_job(self, site=None):
        self.controller = msgspec.structs.replace(self.controller, plan=None)
        return self.job(site)

    def flow_share(self, pump="lift"):
        return self.controller.calibration.pump(pump).flow


@pytest.fixture(scope="module")
def worn():
    return Village().live(20, {"lift": 16}, demand=11)


def test_a_worn_pump_and_a_higher_demand_are_learnt_and_survive_storage(worn):
    calibration = worn.controller.calibration
    assert worn.flow_share() == pytest.approx(0.8, abs=0.01)
    assert calibration.demands["homes"].scale == pytest.approx(1.1, abs=0.04)
    # No meter shows its power, so that stays at 10 kW.
    flow, power = plan_inputs(worn.next_job(), None).site.pumps["lift"].duties()[1, None]
    assert (flow, power) == (pytest.approx(0.016, rel=0.02), pytest.approx(10e3))


def test_the_predictions_improve_from_trial_to_trial(worn):
    # The file's model gains (20 − 10) − (16 − 11) = 5 L/s too much: 1.08 m in six hours.
    first = Village().live(7, {"lift": 16}, demand=11).controller.learning
    assert first.errors["tower"] == pytest.approx(1.08, rel=0.25)
    assert worn.controller.learning.errors["tower"] < 0.3
    assert worn.controller.learning.verdict(SITE) == "good"


def test_levels_and_statuses_alone_show_what_a_pump_adds():
    learnt = Village().live(30, {"lift": 16}, demand=8, metered=False).controller.calibration
    area = learnt.areas["tower"]
    # Without any meter, only the ratios to the tank's area can be known.
    assert 20 * learnt.pump("lift").flow / area == pytest.approx(16, rel=0.06)
    assert 10 * learnt.demands["homes"].scale / area == pytest.approx(8, rel=0.08)


def test_a_right_model_stays_as_it_is():
    right = Village().live(13, {"lift": 20})
    assert right.flow_share() == pytest.approx(1, abs=0.01)
    assert right.controller.calibration.areas["tower"] == pytest.approx(1, abs=0.02)
    assert plan_inputs(right.next_job(), None).state.headroom["tower"] < 0.01


def test_a_pump_that_suddenly_weakens_is_learnt_afresh():
    village = Village().live(23, {"lift": 20}).live(4, {"lift": 14})
    assert village.flow_share() == pytest.approx(0.7, abs=0.03)


def test_no_reading_moves_a_parameter_past_its_bound():
    assert 1.5 < Village().live(12, {"lift": 80}, demand=60).flow_share() <= 2.001


def test_plans_prefer_the_pump_that_is_really_better():
    lift = yaml.safe_load(TEXT)["pumps"]["lift"]
    site = village(pumps={"new": lift | {"power": "9 kW"}, "old": lift})
    watched = Village(site)
    for hours, better, worse in ((1, "new", "old"), (20, "old", "new")):
        watched.live(hours, {"new": 16, "old": 20}, {"new": 10, "old": 10})
        outcome = plan_with_fallback(watched.next_job(), None, 1, directly).outcome
        # In the six cheap hours both may run. The rest of the day's water shows the choice.
        assert sum(outcome.power_kw[better]) > sum(outcome.power_kw[worse])


def test_what_was_learnt_of_another_model_is_dropped(worn):
    pump = yaml.safe_load(TEXT)["pumps"]["lift"] | {"flow": "16 L/s"}
    job = worn.next_job(village(pumps={"lift": pump}))
    assert (job.calibration, job.learning) == (Calibration(), Learning())
    renamed = worn.next_job(village(name="Upper Village"))
    assert renamed.calibration == worn.controller.calibration


def test_the_console_and_the_baseline_do_not_wait_for_a_plan_to_lose_an_old_calibration(worn):
    tower = {"area": "120 m2", "max_level": "8 m", "level": "4 m"}
    same, other = (
        resume(site, worn.controller, worn.twin.time, is_alive=True)
        for site in (SITE, village(tanks={"tower": tower}))
    )
    assert same.calibration == worn.controller.calibration != Calibration()
    assert (other.calibration, other.learning) == (Calibration(), Learning())


def test_learning_goes_on_when_the_list_of_parameters_has_changed(worn):
    job = worn.next_job()
    old = Learning().with_estimate(Estimate.prior(job.learning.parameters[:2]))
    times = {"fitted_until": job.twin.time - 3 * HOUR, "trial_since": job.twin.time - 3 * HOUR}
    old = msgspec.structs.replace(old, model=job.learning.model, in_use=old.mean, **times)
    after = learn(with_changes(job, learning=old), directly)
    assert after.learning.parameters == job.learning.parameters


def test_a_clock_that_is_set_back_repeats_no_fit_and_no_trial(worn):
    job = worn.next_job()
    ahead = msgspec.structs.replace(job.learning, fitted_until=T0 + 1e6, trial_since=T0 + 1e6)
    after = learn(with_changes(job, learning=ahead), directly).learning
    assert (after.factor, after.tested_at) == (ahead.factor, ahead.tested_at)
    assert after.fitted_until == after.trial_since == job.twin.samples.rows[-1].time


@pytest.mark.parametrize("read_for, verdict", [(1, "unsafe"), (7, "poor")])
def test_a_sensor_that_is_lost_early_in_a_trial_does_not_end_a_verdict(read_for, verdict):
    twin, failed = None, Learning().scored(SITE, {"tower": 5}, T0).scored(SITE, {"tower": 5}, T0)
    for hour in range(8):
        level = {"tower.level": 4 + 0.36 * hour} if hour < read_for else {}
        twin, _ = fold(SITE, twin, frame(hour * HOUR, level | {"lift.status": 1}))
    job = decide(SITE, ControllerState(learning=failed), twin, twin.time)
    assert learn(job, directly).learning.verdict(SITE) == verdict


def test_a_failed_fit_keeps_the_model_and_is_not_tried_again_at_once(worn):
    def failing(task, _):
        raise WorkerError("it took too long")

    job = worn.next_job()
    early = msgspec.structs.replace(job.learning, fitted_until=job.learning.fitted_until - 3 * HOUR)
    early = msgspec.structs.replace(early, on_trial=Calibration(areas={"tower": 0.0}))
    after = learn(with_changes(job, learning=early), failing)
    assert after.calibration == after.learning.on_trial == job.calibration
    assert after.learning.fitted_until == job.twin.samples.rows[-1].time


def planned_after(worn, *errors):
    job, learning = worn.next_job(), Learning()
    for metres in errors:
        learning = learning.scored(SITE, {"tower": metres}, T0)
    job = with_changes(job, learning=learning)
    return job, plan_with_fallback(job, None, 0.5, directly)


def test_poor_predictions_widen_both_margins_and_the_plan_says_why(worn):
    (good, _), (poor, plan) = planned_after(worn, 0.5), planned_after(worn, 2.0)
    usual, wider = (plan_inputs(j, None).problem().working_levels("tower") for j in (good, poor))
    assert (wider[0] - usual[0], usual[1] - wider[1]) == pytest.approx((1.0, 1.0))
    assert plan.status == "verified" and max(plan.outcome.levels_m["tower"]) < wider[1] + 0.02
    said = "keeps 1.00 m more margin, because the model has missed its level by 2.00 m"
    assert any(said in note for note in plan.notes)
    assert planned_after(worn, 2.0, 0.5)[0].learning.verdict(SITE) == "poor"
    assert planned_after(worn, 2.0, 0.5, 0.5)[0].learning.verdict(SITE) == "good"


def test_two_failed_trials_hand_the_site_back_until_one_passes(worn):
    assert planned_after(worn, 4.5)[1].status != "fallback"
    job, plan = planned_after(worn, 4.5, 4.2)
    assert (plan.status, plan.schedule) == ("fallback", Schedule())
    assert "missed the level of tank tower by 4.20 m" in plan.cause
    assert adopt(worn.controller, job, plan, "order").solver_failures == 0
    assert planned_after(worn, 4.5, 4.2, 1.0)[1].status != "fallback"


@pytest.mark.parametrize("misses, is_kept", [((1, 1, 1), False), ((1, -1, 1), True)])
def test_a_plan_that_keeps_missing_in_one_direction_is_not_kept(misses, is_kept):
    site = village(planning={"min_saving": "90 %"})  # so that no cheaper plan replaces it
    twin, controller, level, plans = None, ControllerState(), 4.0, []
    for hour, miss in enumerate((0, *misses)):
        readings = {"tower.level": level + 0.23 * miss, "lift.status": 1}
        twin, _ = fold(site, twin, frame(hour * HOUR, readings))
        job = decide(site, controller, twin, twin.time)
        plans.append(plan_with_fallback(job, None, 0.5, directly))
        controller = adopt(controller, job, plans[-1], "order")
        level = planned_level(plans[-1], "tower", HOUR)[0]
    assert [bool(plan.continues) for plan in plans] == [False, True, True, is_kept]
    assert is_kept or "below the level of tank tower at 3 reviews in a row" in plans[-1].cause


def test_the_twin_keeps_half_hours_and_both_sides_of_each_switch():
    samples = Samples.of(Village().live(10, {"lift": 20}).twin.samples)
    gaps, switches = samples.times[1:] - samples.times[:-1], samples.running("lift")
    assert set(gaps[switches[1:] != switches[:-1]]) == {300}
    assert gaps.max() == 1800 and len(gaps) < 26
    assert 8 * HOUR < samples.times[-1] - samples.times[0] <= 9 * HOUR
