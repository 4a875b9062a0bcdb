"""Stored English, as other readers get it."""

import pytest

from dispatch.language import reading
from dispatch.language.messages import catalogue
from services.explain.words import retold, sentence
from tests.services.village import village

SITE = village(names={"lift": "Booster", "tower": "Hill"})
VALUES = {
    **dict.fromkeys(["asset", "pump", "tank", "zone", "items", "text", "file"], "x"),
    **dict.fromkeys(["time", "retry", "end", "old", "new"], "14:00"),
    **dict.fromkeys(["count", "percent", "power", "actual", "advised", "buffered"], 7),
    **dict.fromkeys(["level", "limit", "volume", "flow", "capacity", "span", "cost"], "7 kg"),
    **dict.fromkeys(["cause", "violation", "override", "reason", "changes", "place"], "x"),
    "gateway": "SQL",
}


def told(text, language="pt", units="si"):
    with reading(SITE.reader(language, units)):
        return retold(text, SITE)


def test_no_stored_sentence_is_taken_for_another():
    messages = catalogue("events", "pt_BR")
    assert len(messages) > 100
    for message, (translation,) in messages.items():
        if "{why}" not in message and not message.startswith("{"):
            assert told(sentence(message.format(**VALUES))) == sentence(
                translation.format(**VALUES)
            )


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        ("Lift does not follow its orders.", "Booster não segue os comandos."),
        (
            "Lift can give only 6.31 of its 63.1 L/s.",
            "Booster só pode fornecer 100 gpm dos seus 1.000 gpm.",
        ),
        (
            "Tank tower is at 0.61 m, below its reserve of 3.05 m. There are 2 more of this kind.",
            "O reservatório Hill está em 2 ft, abaixo da reserva de 10 ft. Há mais 2 deste tipo.",
        ),
        (
            "Pump lift: the run 22:00–Tue 01:00 is dropped; and 3 later changes.",
            "Bomba Booster: a operação 22:00–ter 01:00 é retirada; e 3 mudanças posteriores.",
        ),
        (
            "Until 06:00, energy costs 1.50 EUR instead of 2.25 EUR, "
            "and the tanks then hold 10 m³ more.",
            "Até 06:00, a energia custa 1,50 EUR em vez de 2,25 EUR, "
            "e os reservatórios ficam com 2.642 gal a mais.",
        ),
        (
            "5 assets do not follow the advice: lift, b, c and 2 more.",
            "5 ativos não seguem a recomendação: Booster, b, c e mais 2.",
        ),
        ("Seal changed. Ask Bob at 1.5 m.", "Seal changed. Ask Bob at 1.5 m."),
    ],
)
def test_names_numbers_and_units_follow_the_reader(stored, expected):
    assert told(stored, units="us") == expected
