"""How good the model is: the score of its predictions, and what has been learnt of the system."""

from datetime import datetime

from msgspec import Struct
from msgspec.structs import replace

from dispatch.calibration import Calibration, DemandCorrection
from dispatch.language import N_, _, formats, translated
from dispatch.site.schema import Site
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.model_state import POOR_SHARE, Learning, Verdict, model_checksum
from services.dispatcher.orders import moment_of
from services.explain.words import duration, height, listed, sentence


class TankScore(Struct, frozen=True):
    """In metres. The score rises with an error at once, and falls slowly."""

    verdict: Verdict
    error_m: float | None  # the largest in the last six-hour prediction
    score_m: float | None
    poor_above_m: float
    extra_margin_m: float


class Learnt(Struct, frozen=True):
    """`value` is a factor on the file's, or seconds of a delay, or metres of an offset."""

    kind: str
    asset: str
    value: float | None  # a demand's shape is not one number
    message: str


class ModelHealth(Struct, frozen=True):
    verdict: Verdict
    summary: str
    tested_at: datetime | None
    tanks: dict[str, TankScore]
    learnt: list[Learnt]


def learning_of(site: Site, controller: ControllerState) -> Learning:
    """What was learnt of another version of the site's file does not count."""
    learning = controller.learning
    return learning if learning.model and learning.model == model_checksum(site) else Learning()


def model_health(site: Site, controller: ControllerState) -> ModelHealth:
    learning = learning_of(site, controller)
    margins, tanks = learning.margins(site), {}
    for name, tank in site.tanks.items():
        tanks[name] = TankScore(
            verdict=_of_tank(learning, name).verdict(site),
            error_m=learning.errors.get(name),
            score_m=learning.scores.get(name),
            poor_above_m=round(POOR_SHARE * (tank.max_level - tank.min_level), 3),
            extra_margin_m=round(margins.get(name, 0.0), 3),
        )
    return ModelHealth(
        verdict=learning.verdict(site),
        summary=sentence(verdict_in_words(site, learning)),
        tested_at=moment_of(learning.tested_at) if learning.tested_at else None,
        tanks=tanks,
        learnt=_learnt(site, learning, controller.calibration),
    )


def _of_tank(learning: Learning, tank: str) -> Learning:
    scores = {tank: learning.scores[tank]} if tank in learning.scores else {}
    return replace(
        learning, scores=scores, failed_trials={tank: learning.failed_trials.get(tank, 0)}
    )


def verdict_in_words(site: Site, learning: Learning) -> str:
    if reasons := learning.unsafe():
        return _(
            "the site is under local control until predictions improve: {reason}",
            reason=translated(reasons[0]),
        )
    if margins := learning.margins(site):
        worst = max(learning.scores[name] for name in margins)
        message = (
            N_(
                "plans keep wider margins in tanks {items}, because the model's six-hour "
                "predictions have missed by up to {level}"
            )
            if len(margins) > 1
            else N_(
                "plans keep wider margins in tank {items}, because the model's six-hour "
                "predictions have missed by up to {level}"
            )
        )
        return _(message, items=listed(list(margins)), level=height(worst))
    if learning.errors:
        worst = max(learning.errors.values())
        return _(
            "the model's last six-hour prediction was within {level} of each tested level",
            level=height(worst),
        )
    return _("the model's first test needs six hours of levels and pump statuses")


def _learnt(site: Site, learning: Learning, calibration: Calibration) -> list[Learnt]:
    """Only what the data identify. The terms of a demand's shape count as one."""
    identified = (learning.parameters[place] for place in learning.identified)
    keys = (("shape" if kind == "smoothing" else kind, asset) for kind, asset, _term in identified)
    return [_in_words(site, calibration, kind, asset) for kind, asset in dict.fromkeys(keys)]


_FACTORS = {
    "roughness": N_("the capacity of the pipes {place} is {percent:.0f} % of what the file states"),
    "demand": N_("demand {place} is {percent:.0f} % of what the file states"),
    "area": N_("the area of tank {asset} is {percent:.0f} % of what the file states"),
    "flow": N_("the flow of pump {asset} is {percent:.0f} % of what the file states"),
    "head": N_("the head of pump {asset} is {percent:.0f} % of what the file states"),
    "efficiency": N_("the efficiency of pump {asset} is {percent:.0f} % of what the file states"),
}


def _in_words(site: Site, calibration: Calibration, kind: str, asset: str) -> Learnt:
    demand, name = calibration.demands.get(asset) or DemandCorrection(), formats.name(asset)
    around = N_("around tank {asset}") if asset in site.tanks else N_("around {asset}")
    place = _(around if site.network else N_("in zone {asset}"), asset=name)
    value: float | None
    if kind == "shape":
        value, words = None, _("the daily shape of demand {place} is fitted", place=place)
    elif kind == "delay":
        value = demand.delay_s
        message = (
            N_("demand {place} comes {span} later than stated")
            if value > 0
            else N_("demand {place} comes {span} earlier than stated")
        )
        words = _(message, place=place, span=duration(abs(value)))
    elif kind == "offset":
        value = calibration.offsets.get(asset, 0.0)
        message = (
            N_("the level sensor of tank {tank} reads {level} too high")
            if value > 0
            else N_("the level sensor of tank {tank} reads {level} too low")
        )
        words = _(message, tank=name, level=height(abs(value)))
    else:
        factors = {
            "roughness": calibration.roughness.get(asset, 1.0),
            "demand": demand.scale,
            "area": calibration.areas.get(asset, 1.0),
        }
        value = factors[kind] if kind in factors else float(getattr(calibration.pump(asset), kind))
        words = _(_FACTORS[kind], place=place, asset=name, percent=100 * value)
    return Learnt(kind, asset, None if value is None else round(value, 4), sentence(words))
