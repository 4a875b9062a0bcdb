"""The dispatcher: model predictive control (MPC) of each site, with a receding horizon.

A plan covers a whole horizon, usually 24 hours, but only its first part is ever carried out. On a
timer and on each event, the plan is checked from the twin's newest state estimate. It is then kept
or replaced by one whose horizon ends later. This feedback corrects errors of model and forecast.

From the twin's state to a setpoint, in reading order:

1. `decision.decide` says whether a plan is due, and returns a `Job`.
2. `planning.inputs.plan_inputs` turns the job into the planner's site, state and forecast.
3. `planning.mpc.plan_with_fallback` keeps the running plan, solves for a new one, or falls back.
4. `authority.approval.run_job` calls step 3. In approve-first mode it holds a new plan back.
5. `authority.adoption.adopt_result` stores the plan in the `ControllerState`, and calls
   `orders.issue`, which turns it into numbered setpoints.

Commands enter through `authority.execution.carry_out`.

The whole package is pure. It has no thread, clock or storage: the time is an argument, and long
tasks go to a `tasks.Runner`. So the service, replays and backtests all run the same code.
"""
