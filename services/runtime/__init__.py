"""What the embedded host and the Kafka host share: threads, processes, messages and metrics.

A frame becomes a setpoint in these steps:

1. `ingest` applies the frame to the site's twin, which may raise events.
2. The host stores the result, and puts the site in the `work_queue`.
3. `loop` asks `services.dispatcher` whether a plan is due, and solves it in the `worker`.
4. The host stores the new controller state, and publishes the plan and its setpoints.

`fleet` is the interface between these modules and a host.
"""
