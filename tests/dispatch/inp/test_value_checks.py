"""An impossible value in an .inp file is refused with its asset and its line."""

import pytest

from dispatch.errors import InputError
from dispatch.site.load import load_site
from tests.dispatch.inp.village import NETWORKS, village


def refusal(path):
    """The cause, and the text of the line that it names."""
    with pytest.raises(InputError) as caught:
        load_site(path)
    error = caught.value
    return error.cause, error.file.read_text().split("\n")[error.line - 1]


def curve(name, points):
    return "[CURVES]\n" + "\n".join(f"{name} {point}" for point in points.split(", "))


def test_a_falling_volume_curve_is_named_with_its_line():
    cause, line = refusal(NETWORKS / "falling-volume-curve.inp")
    assert cause.startswith("volume curve V1 of tank Tower must rise") and line == "V1 2 1200"


def test_a_speed_of_75_names_its_control_and_no_key(tmp_path):
    (tmp_path / "site.yaml").write_text(f"network: {NETWORKS / 'speed-message.inp'}")
    for path in (NETWORKS / "speed-message.inp", tmp_path / "site.yaml"):
        cause, line = refusal(path)
        assert line == "LINK Lift 75 IF NODE Tower BELOW 1"
        assert cause.startswith("pump Lift is set to speed 75") and "speeds" not in cause


@pytest.mark.parametrize(
    ("points", "fault", "point"),
    [
        ("0 0, 2 500, 4 500, 6 900", "must rise", "4 500"),
        ("0 0, 6 900, 3 950", "must rise", "3 950"),
        ("0 0, 6 1e-9", "holds no water", "6 1e-9"),
        ("6 900", "has one point", "6 900"),
        ("0 0, 5 900", "covers levels 0 to 5", "5 900"),
        ("1 0, 6 900", "covers levels 1 to 6", "1 0"),
        ("0 -100, 6 900", "has a negative", "0 -100"),
        ("-1 0, 6 900", "has a negative", "-1 0"),
    ],
)
def test_a_bad_volume_curve(tmp_path, points, fault, point):
    cause, line = refusal(village(tmp_path, "6 20 0", "6 20 0 V", curve("V", points)))
    assert cause.startswith(f"volume curve V of tank Tower {fault}") and line == f"V {point}"


@pytest.mark.parametrize(
    ("points", "point"),
    [
        ("50 0", "50 0"),
        ("0 0, 50 120, 100 60", "50 120"),
        ("0 -5, 50 70", "0 -5"),
        ("0 0, 50 0.75, 100 0.6", "50 0.75"),
        ("0 50, 20 0, 50 70", "20 0"),
        ("0 0, 20 70, 40 0", "40 0"),
    ],
)
def test_a_bad_efficiency_curve(tmp_path, points, point):
    cause, line = refusal(
        village(tmp_path, extra=f"{curve('E', points)}\n[ENERGY]\nPump Lift Effic E")
    )
    assert cause.startswith("efficiency curve E of pump Lift") and line == f"E {point}"


RULE = "[RULES]\nRULE a\nIF SYSTEM TIME > 5\nAND PUMP Lift FLOW > 30\nTHEN PIPE P2 STATUS IS OPEN\n"


@pytest.mark.parametrize(
    ("old", "new", "subject"),
    [
        ("6 20 0", "6 0 0", "tank Tower has a diameter of 0"),
        ("3 0.5 6 20 0", "0 0 0 20 0", "tank Tower has a highest level of 0"),
        ("6 20 0", "6 1e200 0", "1e200 is too large"),
        ("Efficiency 75", "Efficiency 750", "the global efficiency is 750"),
        ("Efficiency 75", "Efficiency 0.75", "the global efficiency is 0.75"),
        ("Efficiency 75", "Price 1e200", "1e200 is too large"),
        ("C1 50 56", "C1 50 -56", "head curve C1 of pump Lift"),
        ("C1 50 56", "C1 50 56\nC1 60 70", "head curve C1 of pump Lift"),
        ("[END]", "[VALVES]\nV J1 J2 100 GPV G\n[CURVES]\nG 1 1", "curve G of valve V"),
        ("HEAD C1", "HEAD C1 SPEED 90", "pump Lift is set to speed 90"),
        ("HEAD C1", "HEAD C1 SPEED -1", "pump Lift is set to speed -1"),
        ("HEAD C1", "HEAD C1 PATTERN p\n[PATTERNS]\np 1 0\np 1 -1", "pump Lift is set to speed -1"),
        ("HEAD C1", "HEAD C1 PATTERN p\n[PATTERNS]\np" + " 1" * 60 + " 80", "pump Lift is set"),
        ("[END]", "[STATUS]\nLift 1450", "pump Lift is set to speed 1450"),
        ("[END]", "[STATUS]\nA M 1450", "pump Lift is set to speed 1450"),
        ("[END]", RULE + "AND PUMP Lift SETTING IS 50", "pump Lift is set to speed 50"),
        ("[END]", RULE + "ELSE LINK Lift SETTING = 50", "pump Lift is set to speed 50"),
    ],
)
def test_another_bad_value(tmp_path, old, new, subject):
    cause, line = refusal(village(tmp_path, old, new))
    assert cause.startswith(subject) and new.split("\n")[-1] in line


@pytest.mark.parametrize(
    "extra",
    [
        curve("E", "0 0, 10 0, 50 75, 100 0") + "\n[ENERGY]\nPump Lift Effic E",
        curve("Unused", "0 900, 6 0"),
        "[CONTROLS]\nLINK Lift 75 AT TIME 3 DISABLED",
        RULE + "AND PUMP Lift SETTING IS 50\nDISABLED",
        RULE + "AND PUMP Lift SETTING IS 1.1",
    ],
    ids=range(5),
)
def test_what_is_possible_or_has_no_effect_is_accepted(tmp_path, extra):
    load_site(village(tmp_path, extra=extra))
