import pytest

from dispatch.site.load import load_with_notes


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


@pytest.mark.parametrize("name", ["NO", "on", "010", "07:30", "1e3", "1_000"])
def test_a_value_stays_as_it_was_written(load, village, name):
    site = load(f"id: {name}\nname: {name}\ntags:\n  {name}: tower.level\n{village}")
    assert [site.id, site.name, *site.tags] == [name] * 3


def test_a_number_is_decimal_or_refused(load, mistakes, village):
    assert load(village.replace("900 m3", "1e3 m3")).tanks["tower"].volume == 1000
    assert load(village.replace("0.5, 1.5", "010, 1e1")).patterns["homes"].values == [10, 10]
    assert load(village + "holidays: [NO]\nplanning: {full_tanks: NO}").holidays == ["NO"]
    for written in ("1_000", "0x10", "07:30"):
        [(line, _)] = mistakes(village.replace("1.5]", f"{written}]"))
        assert line == 12


def test_an_accent_is_the_same_however_it_is_composed(load, village):
    site = load(village.replace("tower", "Cha\u0302teau", 1).replace("tower", "Château"))
    assert list(site.tanks) == ["Château"]


def test_another_code_page_is_noted_and_can_be_named(load, village, tmp_path):
    text = village.replace("tower", "Башня")
    load(text.encode("cp1251"))
    [note] = load_with_notes(tmp_path / "site.yaml")[1]
    assert "cp1252 it reads 'Áàøíÿ'" in note and "# encoding: cp1251" in note
    assert list(load(f"# encoding: cp1251\n{text}".encode("cp1251")).tanks) == ["Башня"]


def test_a_key_repeated_deep_inside_is_a_mistake(mistakes, village):
    [(line, cause)] = mistakes(village.replace("head: 70 m", "head: 70 m, flow: 5 L/s"))
    assert (line, cause) == (8, "pumps.lift.flow: is given twice, here and on line 8")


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
