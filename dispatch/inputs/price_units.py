"""The currency and the energy in `EUR/MWh`, `ct/kWh` or `price_gbp_per_kwh`."""

import re
from dataclasses import dataclass

from dispatch.inputs.units import KWH

_JOULES = {"kwh": KWH, "mwh": 1e3 * KWH, "gwh": 1e6 * KWH, "gj": 1e9}
_CODES = "eur usd gbp chf brl cad aud nzd sek nok dkk pln czk huf ron zar inr jpy cny mxn clp"
_CURRENCIES = {code: code.upper() for code in _CODES.split()}
_CURRENCIES |= {"euro": "EUR", "euros": "EUR", "€": "EUR", "£": "GBP", "r$": "BRL", "$": "$"}
# Hundredths, and the currency that each implies.
_CENTS = dict.fromkeys(["c", "¢", "ct", "cts", "cent", "cents", "centavos", "centimes"], "")
_CENTS |= dict.fromkeys(["öre", "øre", "ore", "snt"], "")
_CENTS |= dict.fromkeys(["c€", "€c", "ceur", "eurocent", "eurocents"], "EUR")
_CENTS |= {"p": "GBP", "pence": "GBP", "rp": "CHF", "rappen": "CHF"}
_WORDS = re.compile(r"[kmg]wh|c€|€c\b|r\$|[€$£¢]|(?:(?![kmg]wh)[^\W\d_])+")


@dataclass(frozen=True)
class PriceUnit:
    currency: str
    # What 1 is worth in the currency: a hundredth for cents.
    worth: float
    # None if the text names no energy.
    joules: float | None


def price_unit(text: str) -> PriceUnit:
    """As much as a heading, a title or a unit says."""
    found = _WORDS.findall(re.sub(r"([kmg])[ _.·-]?w[ _.·-]?h", r"\1wh", text.lower()))
    words = [word for word in found if word not in ("per", "pro", "por")]
    energy = next((at for at, word in enumerate(words) if word in _JOULES), None)
    # One letter stands for cents only right before the energy, or alone in brackets.
    money = words[energy - 1 : energy] if energy else re.findall(r"[(\[]([cp])[)\]]", text)
    cents = [word for word in words if word in _CENTS and (word in money or word not in ("c", "p"))]
    currencies = [_CURRENCIES[word] for word in money + words if word in _CURRENCIES]
    currencies += [_CENTS[word] for word in cents]
    joules = None if energy is None else _JOULES[words[energy]]
    return PriceUnit(next(iter(currencies), ""), 0.01 if cents else 1.0, joules)
