from datetime import UTC, datetime
from string import Formatter

import pytest

from dispatch.errors import InputError
from dispatch.evaluation.limits import violation_words
from dispatch.language import Reader, _, extract, formats, reading, translated
from dispatch.language.messages import catalogue, filled
from dispatch.plan import Violation
from dispatch.site.load import load_site
from services.dispatcher.authority.reconcile import checksum

MONDAY = datetime(2025, 3, 3, 14, 5, tzinfo=UTC)
NETWORK = """[JUNCTIONS]\nJ 0 1\n[RESERVOIRS]\nR 50\n[PIPES]\nP R J 100 100 100
[OPTIONS]\nUnits {}\n"""


def forms(text):
    return (text,) if isinstance(text, str) else tuple(text)


def places(text):
    return {(key, spec) for _text, key, spec, _how in Formatter().parse(text) if key is not None}


@pytest.mark.parametrize("domain", extract.DOMAINS)
def test_each_marked_message_is_translated_with_its_places_and_none_is_obsolete(domain):
    marked = {forms(message) for message in extract.messages(domain)}
    for locale in extract.TRANSLATED:
        known = [message for message in extract.read(domain, locale) if message.id]
        assert {forms(message.id) for message in known} == marked, "run `make translations`"
        for message in known:
            for source, text in zip(forms(message.id), forms(message.string), strict=True):
                assert text and not message.fuzzy, f"{locale} lacks {source!r}"
                assert places(text) == places(source), text


def test_numbers_and_dates_are_written_as_each_reader_writes_them():
    def written():
        return formats.money(1234.5, "BRL"), formats.dated(MONDAY, "%a %-d %B %Y, %H:%M")

    assert written() == ("1,234.50 BRL", "Mon 3 March 2025, 14:05")
    with reading(Reader("pt")):
        assert written() == ("1.234,50 BRL", "seg 3 de março de 2025, 14:05")
        assert _("{a:.1%} {b:%Y-%m-%d} {c}", a=0.125, b=MONDAY, c="1.5") == "12,5% 03/03/2025 1.5"
    with reading(Reader("es")):
        assert written() == ("1.234,50 BRL", "lun 3 de marzo de 2025, 14:05")


@pytest.mark.parametrize(
    ("value", "kind", "text"),
    [
        (3.048, "length", "10 ft"),
        (28.12, "pressure", "40 psi"),
        (0.0630902, "flow", "1,000 gpm"),
        (1.0, "large flow", "22.8 MGD"),
        (10.0, "volume", "2,642 gal"),
        (7570.8, "volume", "2.00 MG"),
    ],
)
def test_us_units_agree_with_the_handbook(value, kind, text):
    with reading(Reader(units="us")):
        assert formats.measure(value, kind) == text


def test_a_violation_is_worded_anew_for_the_reader():
    low = Violation("min_pressure", "J1", MONDAY, 1.055, "m", "as stored (Mon 14:05)")
    assert violation_words(low) == "as stored (Mon 14:05)"
    with reading(Reader("pt", "us", names={"J1": "Escola"})):
        assert (
            violation_words(low) == "o nó Escola fica 1,5 psi abaixo da pressão mínima (seg 14:05)"
        )


def test_stored_text_is_translated_clause_by_clause_and_unknown_text_is_kept():
    stored = "tank 1.5 falls 0.61 m below its reserve (Mon 14:05); see 1.5 m, Bob"
    assert translated(stored) == stored
    with reading(Reader("es", "us")):
        assert translated(stored) == (
            "el tanque 1.5 baja 2 ft por debajo de su reserva (lun 14:05); see 1.5 m, Bob"
        )
    with reading(Reader(names={"1.5": "Hill"})):
        assert translated(stored) == stored.replace("tank 1.5", "tank Hill")


def test_each_stored_message_is_recognised_as_itself():
    samples = dict.fromkeys(["amount", "level", "pressure", "volume", "flow"], "3 h")
    samples |= dict.fromkeys(["what", "why", "kind", "quantity"], "normal")  # the same in Spanish
    for message, (spanish,) in catalogue("stored", "es").items():
        values = {
            key: MONDAY if spec.startswith("%") else 7 if spec or key == "count" else "Alto Sur"
            for key, spec in places(message)
        }
        values |= {key: samples[key] for key in values.keys() & samples.keys()}
        with reading(Reader("es")):
            assert translated(message.format(**values)) == filled(spanish, values), message


@pytest.mark.parametrize(
    ("stored", "text"),
    [
        (
            "timer; the last plan no longer holds: tank T1 is empty for 1.5 min (Mon 14:05)",
            "temporizador; o último plano não se sustenta mais: "
            "o reservatório Morro fica vazio por 1,5 min (seg 14:05)",
        ),
        (
            "time is up for pump Alto Sur forced on (2 running) until Mon 03 Mar 14:05",
            "acabou o prazo de: "
            "bomba Alto Sur forçada a ligar (2 em operação) até seg 03 mar 14:05",
        ),
        (
            "this is cancelled: tank T1 is out of service from Sat 01 Feb 08:00, with no known end",
            "cancelado: reservatório Morro fica fora de serviço a partir de sáb 01 fev 08:00, "
            "sem previsão de retorno",
        ),
        ("pump 7 makes a noise, and it is odd", "pump 7 makes a noise, and it is odd"),
    ],
)
def test_messages_within_messages_are_translated(stored, text):
    with reading(Reader("pt", names={"T1": "Morro"})):
        assert translated(stored) == text


def site_with(folder, keys="", units="LPS"):
    (folder / "n.inp").write_text(NETWORK.format(units))
    (folder / "s.yaml").write_text(f"network: n.inp\n{keys}")
    return load_site(folder / "s.yaml")


def test_units_are_those_of_the_network_unless_the_site_says(tmp_path):
    assert site_with(tmp_path).units == "si"
    assert site_with(tmp_path, units="GPM").units == "us"
    assert site_with(tmp_path, "units: si", units="GPM").units == "si"


def test_a_change_of_words_is_no_change_of_the_site(tmp_path):
    worded = site_with(tmp_path, "language: pt\nunits: us\nnames: {J: Escola}")
    assert worded.reader().tag == "pt-BR"
    assert checksum(worded) == checksum(site_with(tmp_path))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("language: fr", "s.yaml:2: language: should be 'en', 'es' or 'pt', not 'fr'"),
        ("units: imperial", "should be 'si' or 'us'"),
        ("names: {K: School}", "names.K: there is no asset 'K'"),
        ("names: {J: Hill, R: Hill}", "'Hill' is already the name of J"),
        ("names: {J: R}", "'R' is already the name of R"),
        ('names: {J: "a\\nb"}', "should be one line"),
    ],
)
def test_mistakes_are_named(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        site_with(tmp_path, keys)
