"""Pump health, against sums worked by hand and against a worn pump in EPANET."""

from importlib.resources import files

import pytest
from msgspec.structs import replace

from dispatch.inp.toolkit import EN
from dispatch.schedule import Schedule
from dispatch.simulation.epanet.corrections import open_calibrated
from dispatch.site.calibrated import calibrated
from dispatch.site.load import load_site
from services.dispatcher.controller_state import ControllerState
from services.explain.pump_health import Figure, pump_health
from telemetry.twin import fold
from tests.services.explain.plans import learnt
from tests.services.village import frame, plan_of, village

LIFT = {"from": "well", "to": "tower", "flow": "20 L/s", "head": "40 m", "efficiency": "80%"}
OFF = {"lift.status": 0, "lift.flow": 0, "lift.power": 0}


def after(site, scans):
    """The twin after a scan in each quarter of an hour."""
    twin = None
    for n, readings in enumerate([*scans, {}]):
        twin = fold(site, twin, frame(900 * n, readings))[0]
    return twin


def running(flow=None, power=None, status=1):
    readings = {"lift.status": status, "lift.flow": flow, "lift.power": power}
    return {tag: value for tag, value in readings.items() if value is not None}


def lift(scans, controller=None, **pump):
    site = village(pumps={"lift": pump or LIFT})
    return pump_health(site, after(site, scans), controller or ControllerState()).pumps["lift"]


def worn_lift(known=None, **factors):
    return learnt(village(pumps={"lift": LIFT}), "lift", known, **factors)


def test_each_figure_says_whether_meters_or_the_model_give_it():
    metered = lift([running(18, 10.8)] * 4)
    assert metered.kwh_per_m3 == Figure(pytest.approx(10.8 / 64.8, 1e-3), "measured")
    assert metered.efficiency == Figure(pytest.approx(9.81 * 0.018 * 40 / 10.8), "estimated")
    assert (metered.head_m, metered.maker_curve) == (Figure(40, "model"), [(20, 40)])
    assert lift([running(power=10.8)] * 4).kwh_per_m3 == Figure(0.15, "estimated")
    bare = lift([running()] * 4, worn_lift(["flow"], flow=0.9, efficiency=0.9))
    assert (bare.flow_lps, bare.efficiency) == (Figure(18, "model"), Figure(0.72, "model"))
    assert (bare.wear, bare.learnt_curve) == ({"flow": 0.1}, [(18, 40)])
    assert bare.wear_kwh_per_year is None and "power meter" in bare.notes[0]


def test_nothing_is_shown_where_nothing_can_tell():
    ends = {"from": "well", "to": "tower"}
    headless = lift([running(20, 10)] * 2, **ends, flow="20 L/s", power="10 kW")
    assert (headless.head_m, headless.efficiency, headless.maker_curve) == (None, None, [])
    modes = [{"speed": f"{n}%", "flow": f"{n / 5} L/s", "head": f"{n / 2} m"} for n in (80, 100)]
    assert lift([running()] * 2, **ends, modes=modes).kwh_per_m3 is None
    assert lift([running(18)] * 2, **ends, modes=modes).head_m == Figure(45, "model")
    impossible = lift([running(20, 5)] * 2)
    assert impossible.efficiency is None and "not possible" in impossible.notes[0]
    assert lift([OFF] * 2).last_ran is None


def test_the_duty_point_is_the_usual_one_without_run_up_or_a_dead_meter():
    two = [running(20, 10), running(1, 30, 2), *[running(36, 22, 2)] * 4, running(0, 5, 2)]
    usual = lift(two, **LIFT, count=2)
    assert (usual.running, usual.flow_lps.value, usual.power_kw.value) == (2, 36, 22)
    assert lift([running(18, 11), *[running(power=11)] * 9]).flow_lps == Figure(20, "model")


def test_wear_costs_the_lost_efficiency_of_a_years_pumping():
    day = [running(20, 12), running(20, 12), running(20, 12), OFF] * 25
    plan = plan_of(0, Schedule())
    series = {"power_kw": {"lift": [12, 0]}, "prices_per_kwh": {"grid": [0.1, 0.3]}}
    plan = replace(plan, outcome=replace(plan.outcome, times_s=[0, 3600, 86400], **series))
    worn = replace(worn_lift(efficiency=0.9), plan=plan)
    pump = lift(day, worn)
    assert pump.wear_kwh_per_year == pytest.approx(0.1 * 12 * 0.75 * 8760, rel=0.005)
    assert pump.wear_cost_per_year == pytest.approx(0.1 * pump.wear_kwh_per_year, rel=1e-3)
    assert lift(day[:8], worn).wear_cost_per_year is None
    assert (
        lift(day, replace(worn, plan=replace(plan, objective="energy"))).wear_cost_per_year is None
    )


@pytest.mark.parametrize("meters", ["flow power pressure", "flow", "pressure"])
def test_a_worn_pump_in_epanet_is_found_on_its_learnt_curve(meters):
    site = load_site(files("services") / "examples" / "riverside.inp")
    worn = learnt(site, "Booster", flow=0.85, efficiency=0.9)
    with open_calibrated(calibrated(site, worn.calibration)) as project:
        link, ends = project.links["Booster"], [project.nodes[n] for n in ("Foot", "Rise")]
        project.setlinkvalue(link, EN.EN_INITSTATUS, 1)
        project.openH()
        project.initH(EN.EN_NOSAVE)
        project.runH()
        flow, power = (project.getlinkvalue(link, key) for key in (EN.EN_FLOW, EN.EN_ENERGY))
        head = -project.getlinkvalue(link, EN.EN_HEADLOSS)
        foot, rise = (project.getnodevalue(node, EN.EN_PRESSURE) for node in ends)
    read = {
        "Booster.flow": flow,
        "Booster.power": power,
        "Foot.pressure": foot,
        "Rise.pressure": rise,
    }
    scan = {tag: value for tag, value in read.items() if tag.split(".")[1] in meters}
    twin = after(site, [scan | {"Booster.status": 1}] * 2)
    pump = pump_health(site, twin, worn).pumps["Booster"]
    figures = pump.flow_lps, pump.head_m, pump.kwh_per_m3, pump.efficiency
    true = flow, head, power / flow / 3.6, 0.9 * 0.75
    assert [each.value for each in figures] == pytest.approx(true, rel=0.005)
    assert pump.efficiency.source == ("measured" if "power" in meters else "model")
    assert pump.learnt_curve[-1][0] == pytest.approx(0.85 * 60, rel=0.005)
    assert pump.maker_curve[0] == (0, pytest.approx(47 * 4 / 3, abs=0.01))
