"""The yardstick of kafka_twin.py: a Faust agent that makes one table write for each frame."""

import asyncio
import os
import sys
import time

import faust


async def main(address: str, prefix: str, frames: int) -> None:
    app = faust.App(
        f"{prefix}.bare",
        broker=f"kafka://{address}",
        store="memory://",
        topic_partitions=4,
        topic_disable_leader=True,
        web_enabled=False,
    )
    table, marks = app.Table("readings"), []

    @app.agent(app.topic(f"{prefix}.telemetry"))
    async def write(stream):
        async for count, frame in stream.enumerate(1):
            table[frame["site"]] = frame["readings"]
            if count in (frames // 10, frames):
                marks.append((time.monotonic(), time.process_time()))
            if count == frames:
                timed = frames - frames // 10
                print(*(timed / (b - a) for a, b in zip(*marks, strict=True)), flush=True)
                os._exit(0)

    await app.start()
    await asyncio.sleep(600)


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], sys.argv[2], int(sys.argv[3])))
