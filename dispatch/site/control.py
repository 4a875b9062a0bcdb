"""How far the service may act on a site, and how soon its word lapses."""

from typing import Literal

from pydantic import Field

from dispatch.inputs.units import HOUR
from dispatch.site.quantities import Duration, Section

# From the least authority to the most.
Mode = Literal["advisory", "approve-first", "automatic"]


class Control(Section):
    """The authority of the running service."""

    mode: Mode = "advisory"
    """The mode at the start, and the highest that an operator may choose."""
    orders_last: Duration = Field(default=3 * HOUR, ge=600)
    """How long orders stay valid unless the dispatcher renews them."""
    heartbeat_lasts: Duration = Field(default=30.0, ge=3, le=HOUR)
    """How long after its last beat the dispatcher counts as dead."""
