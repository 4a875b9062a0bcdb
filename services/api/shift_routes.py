"""The routes that a shift works from: the advice that is due, and the alarms."""

from fastapi import APIRouter, Response

from services.api.bodies import BodySchemas, known_site, reply
from services.api.readers import Audience, audience
from services.dispatcher.alarm_state import Alarm, AlarmEvent
from services.explain.advice import Advice, advice
from services.runtime.fleet import ApiBackend


def shift_routes(backend: ApiBackend, bodies: BodySchemas) -> APIRouter:
    router, site, asked = APIRouter(), known_site(backend), audience(backend)

    @router.get("/sites/{id}/advice", **bodies.of(list[Advice]))
    def advised(name: str = site) -> Response:
        """Advised beside actual for each steered asset. What differs or is unknown is first."""
        controller = backend.controller_states[name]
        return reply(advice(backend.sites[name], controller, backend.twin(name), backend.now(name)))

    @router.get("/sites/{id}/alarms", **bodies.of(list[Alarm]))
    def alarms(name: str = site, to: Audience = asked) -> Response:
        """The alarms that are active, not yet acknowledged or shelved, worst first."""
        return reply(to.told(backend.alarm_summary(name)))

    @router.get("/sites/{id}/alarms/history", **bodies.of(list[AlarmEvent]))
    def alarm_history(name: str = site, to: Audience = asked) -> Response:
        """The last 200 changes of the alarms, oldest first."""
        return reply(to.told(backend.controller_states[name].alarms.history))

    return router
