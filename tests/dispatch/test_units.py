import pytest

from dispatch.units import currency_of, same_currency, to_si


@pytest.mark.parametrize(
    ("written", "kind", "value"),
    [
        ("288000 L/h", "flow", 0.08),
        ("36 m³ / h", "flow", 0.01),
        ("1 MGD", "flow", 0.0438126),
        ("1000gpm", "flow", 0.0630902),
        ("765.7\N{NO-BREAK SPACE}hm3", "volume", 765.7e6),
        ("10 ft", "length", 3.048),
        ("40 psi", "pressure", 28.1228),
        ("2 hours", "duration", 7200),
        ("3.6 L/s/h", "ramp", 1e-6),
        ("15 %", "share", 0.15),
        ("35 mg/L", "dose", 0.035),
        ("0.36 EUR/kWh", "energy price", 1e-7),
        ("−360 €/MWh", "energy price", -1e-7),
        ("£420/t", "mass price", 0.42),
        ("50 USD/ML", "water price", 0.05),
    ],
)
def test_quantities_in_si(written, kind, value):
    assert to_si(written, kind) == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("written", ["8 ct/kWh", "8 p/kWh", "€8 USD/kWh", "8 EUR", "inf /kWh", [8]])
def test_a_doubtful_price_is_refused(written):
    with pytest.raises(ValueError, match=r"unit|number"):
        to_si(written, "energy price")


def test_currencies():
    assert [currency_of(p) for p in ("1 /m3", "R$ 1/m3", "1 €/m3")] == ["", "BRL", "EUR"]
    assert same_currency("$", "CAD")
    assert not same_currency("USD", "CAD")
    assert not same_currency("$", "EUR")
