"""Taking in frames."""

import msgspec
from anyio import CapacityLimiter, to_thread
from fastapi import APIRouter, HTTPException, Response

from services.api.exchange import Body, reply
from services.api.openapi import Bodies
from services.fleet import ApiBackend
from services.messages import Receipt, Rejected
from services.metrics import Metrics
from telemetry.frames import MOST_FRAMES, Frame, split

# The rest wait without a thread, so a flood of frames leaves threads and turns for commands.
AT_ONCE = 4


def telemetry_routes(backend: ApiBackend, metrics: Metrics, bodies: Bodies) -> APIRouter:
    router, turns = APIRouter(), CapacityLimiter(AT_ONCE)

    @router.post("/telemetry", **bodies.of(Receipt, Frame | list[Frame], 202, refusal=Receipt))
    async def send_telemetry(body: Body) -> Response:
        """Store a frame or a list of them. If any is rejected: 422, and the rest are kept."""
        return await to_thread.run_sync(store, body, limiter=turns)

    def store(body: bytes) -> Response:
        batch = split(body)
        if len(batch) > MOST_FRAMES:
            raise HTTPException(413, f"the list has over {MOST_FRAMES:,} frames; split it")
        intake = backend.ingest(batch)
        metrics.ingested(intake.tally)
        return reply(intake.receipt(), 422 if intake.refusals else 202)

    @router.get("/rejected", **bodies.of(list[Rejected]))
    def rejected() -> Response:
        """The last 100 rejected messages, oldest first."""
        return reply([msgspec.Raw(each) for each in backend.rejected()])

    return router
