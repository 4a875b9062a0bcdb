"""How good the model is: the score of its predictions, and what has been learnt of the system."""

from datetime import datetime

from msgspec import Struct
from msgspec.structs import replace

from dispatch.calibration import Calibration, DemandCorrection
from dispatch.site.schema import Site
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.model_state import POOR_SHARE, Learning, Verdict, model_checksum
from services.dispatcher.orders import moment_of
from services.explain.words import duration, listed, sentence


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
        return f"the site is under local control until predictions improve: {reasons[0]}"
    if margins := learning.margins(site):
        worst = max(learning.scores[name] for name in margins)
        return (
            f"plans keep wider margins in {listed(list(margins), 'tank')}, because the model's "
            f"six-hour predictions have missed by up to {worst:.2f} m"
        )
    if learning.errors:
        worst = max(learning.errors.values())
        return f"the model's last six-hour prediction was within {worst:.2f} m of each tested level"
    return "the model's first test needs six hours of levels and pump statuses"


def _learnt(site: Site, learning: Learning, calibration: Calibration) -> list[Learnt]:
    """Only what the data identify. The terms of a demand's shape count as one."""
    identified = (learning.parameters[place] for place in learning.identified)
    keys = (("shape" if kind == "smoothing" else kind, asset) for kind, asset, _ in identified)
    return [_in_words(site, calibration, kind, asset) for kind, asset in dict.fromkeys(keys)]


def _in_words(site: Site, calibration: Calibration, kind: str, asset: str) -> Learnt:
    demand = calibration.demands.get(asset) or DemandCorrection()
    place = f"{'around' if site.network else 'in zone'} {'tank ' * (asset in site.tanks)}{asset}"
    value: float | None
    if kind == "shape":
        value, words = None, f"the daily shape of demand {place} is fitted"
    elif kind == "delay":
        value, way = demand.delay_s, "later" if demand.delay_s > 0 else "earlier"
        words = f"demand {place} comes {duration(abs(value))} {way} than stated"
    elif kind == "offset":
        value = calibration.offsets.get(asset, 0.0)
        way = "high" if value > 0 else "low"
        words = f"the level sensor of tank {asset} reads {abs(value):.2f} m too {way}"
    else:
        what, value = {
            "roughness": (
                f"the capacity of the pipes {place}",
                calibration.roughness.get(asset, 1.0),
            ),
            "demand": (f"demand {place}", demand.scale),
            "area": (f"the area of tank {asset}", calibration.areas.get(asset, 1.0)),
        }.get(kind) or (f"the {kind} of pump {asset}", getattr(calibration.pump(asset), kind))
        words = f"{what} is {100 * value:.0f} % of what the file states"
    return Learnt(kind, asset, None if value is None else round(value, 4), sentence(words))
