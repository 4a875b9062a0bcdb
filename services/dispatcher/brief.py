"""All that the twin knows, put as a question to the planner."""

from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial

from msgspec.structs import replace

from dispatch.forecast import Forecast
from dispatch.series import Steps
from dispatch.site.schema import Site
from dispatch.state import State
from services.dispatcher.decision import Job
from services.dispatcher.limits import in_service, with_faults
from services.dispatcher.memory import Fault
from services.dispatcher.supply import tanks_drawn
from telemetry.forecast.demand import expect
from telemetry.forecast.outlook import Outlook
from telemetry.twin import Twin

# A reserve is widened by so many standard deviations of a level that is estimated.
DEVIATIONS = 2


@dataclass(frozen=True)
class Brief:
    site: Site
    state: State
    forecast: Forecast
    notes: list[str]
    estimated: list[str]  # tanks
    outlooks: dict[str, Outlook]  # by zone

    def error_m(self, seconds: float) -> dict[str, float]:
        """How far the demand of so long a time may take each tank below its plan."""
        tanks, errors = self.site.tanks, dict.fromkeys(self.site.tanks, 0.0)
        for zone, names in tanks_drawn(self.site).items():
            if zone in self.outlooks and names:
                volume = self.outlooks[zone].volume_margin(self.state.time.timestamp(), seconds)
                share = volume / (sum(tanks[name].capacity for name in names) or 1)
                for name in names:
                    errors[name] += share * (tanks[name].max_level - tanks[name].min_level)
        return errors


def briefed(job: Job, prices: Steps | None) -> Brief:
    site = in_service(job.site, job.state, steering=job.running is not None)
    site = with_faults(site, job.faults, job.state.time)
    return Brief(site, job.state, Forecast(prices), [], [], {})
