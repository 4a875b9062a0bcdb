"""The audit trail's entries: who did what, and when."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

# Who acts when nobody has asked.
SERVICE = "clearwell"


class AuditEntry(Struct, frozen=True, kw_only=True):
    """`time` is on the site's clock. `number` counts 1, 2, 3 within a site, so a gap would show."""

    v: Literal[1] = 1
    number: int = 0
    time: datetime
    site: str
    by: str = SERVICE
    action: str
    asset: str = ""
    plan: str = ""
    outcome: Literal["done", "refused"] = "done"
    message: str
    note: str = ""
