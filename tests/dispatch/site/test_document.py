import random

import pytest

from dispatch.errors import InputError


@pytest.mark.parametrize("name", ["NO", "on", "010", "07:30", "1e3", "2026-01-02", "0x1F", "1_000"])
def test_a_name_stays_as_it_was_written(load, village, name):
    site = load(village.replace("tower", name))
    assert list(site.tanks) == [name] == [site.pumps["lift"].end]


def test_times_and_numbers_are_not_read_in_other_bases(load, village):
    site = load(village + "start_clock: 07:30\nbilling_day: 010\n")
    assert (site.start_clock, site.billing_day) == (27000, 10)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_encodings_and_line_ends(load, village, encoding, newline):
    text = village.replace("tower", "Château").replace("m3", "m³").replace("0.1 /", "0.1 €/")
    site = load(text.replace("\n", newline).encode(encoding))
    assert (site.tanks["Château"].volume, site.currency) == (900, "EUR")


def test_no_break_spaces_count_as_spaces(load, village):
    assert load(village.replace(" ", "\N{NO-BREAK SPACE}")) == load(village)


def test_a_repeated_key_names_both_lines(mistakes, village):
    assert mistakes(village + "tanks: {}\n") == [(15, "tanks: is given twice, here and on line 3")]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("[0.5, 1.5]", "[0,5, 1,5]"),
        ("[0.5, 1.5]", "[0,5,1,5]"),
        ("[0.5, 1.5]", "[0.5, 1,5]"),
        ("[0.5, 1.5]", "[0,5]"),
        ("[0.5, 1.5]", "\n    - 0,5"),
        ("level: 3 m", "level: 3,5 m"),
        ("level: 3 m", "level: '3,5 m'"),
        ("level: 3 m", "level: 3 m, reserve: 0,5"),
        ("900 m3", "1,900 m3"),
        ("900 m3", "1 900 m3"),
        ("0.1 /kWh", "0,1 EUR/kWh"),
    ],
)
def test_a_decimal_comma_is_refused_wherever_it_stands(mistakes, village, old, new):
    # Letters of several bytes come first, as they move the parser's positions if bytes are counted.
    [(_, cause)] = mistakes("name: Águas 水道 🚰\n" + village.replace(old, new))
    assert "decimals with a point" in cause


def test_a_tight_list_with_points_is_clear(load, village):
    site = load(village.replace("[0.5, 1.5]", "[0.5,1,1,1.5]"))
    assert site.patterns["homes"].values == [0.5, 1, 1, 1.5]


def test_anchors_and_merges(load, village):
    text = village.replace("lift: {", "lift: &lift {")
    site = load(text.replace("pipes:", "  spare: {<<: *lift, flow: 10 L/s}\npipes:"))
    assert (site.pumps["spare"].flow, site.pumps["spare"].head) == (0.01, 70)


def test_a_heading_may_be_empty_but_a_value_may_not(load, mistakes, village):
    assert load(village + "planning:\nvalves:\noutages:\n").planning.reserve == 0.1
    assert mistakes(village.replace("30 L/s", "")) == [(2, "sources.well.max_flow: has no value")]


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        pytest.param(BOMB, "more than 500,000 values", id="aliases"),
        pytest.param("a: " + "[" * 100_000, "nested more than 20", id="nesting"),
        pytest.param("#" * 5_000_001, "larger than the limit of 5 MB", id="size"),
        ("a: &a [*a]", "no anchor &a"),
        ("", "is empty"),
        ("- a", "is not a site"),
        ("a: 1\n---\nb: 2", "a second YAML document"),
        ("tanks:\n\ttower: {}", "a tab"),
        ("name: é\x07", "a character"),
        ("tanks: {a: 1\npumps: 2", "not valid YAML"),
        ("[a]: 1", "plain name"),
    ],
)
def test_what_is_no_site_is_refused(mistakes, text, cause):
    [(_, told)] = mistakes(text)
    assert cause in told


def test_no_damage_to_a_file_gives_a_traceback(load, village):
    chance, refused = random.Random(2), 0
    over = (
        "network: riverside.inp\npumps:\n  Booster: {tariff: a}\ntariffs:\n  a: {price: 1 /kWh}\n"
    )
    scraps = ["[]", "{}", "null", "", "-1", "nan", "[[1]]", "{a: {}}", "1e999 m", "x", "&", ":"]
    for _ in range(600):
        words = chance.choice([village, over]).replace("\n", " \n").split(" ")
        words[chance.randrange(len(words))] = chance.choice(scraps) + chance.choice(["", ",", "}"])
        try:
            load(" ".join(words))
        except InputError:
            refused += 1
    assert refused > 400
