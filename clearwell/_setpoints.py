"""The rule that says which setpoint is in force, for programs that consume setpoints."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any, TypeVar

import msgspec

from dispatch.errors import InputError
from services.dispatcher import setpoints as rule

Message = TypeVar("Message", bound=Mapping[str, Any])


def in_force(setpoints: Iterable[Message], at: datetime) -> dict[str, Message]:
    """Of one site's setpoint messages, the one that each asset must obey at a moment.

    An asset that is left out is under local control. Order and duplicates do not matter.
    """
    messages = list(setpoints)
    if not all(isinstance(message, Mapping) for message in messages):
        raise InputError("should be a list of dictionaries, one for each message", "setpoints")
    try:
        read = [msgspec.convert(dict(message), rule.Setpoint) for message in messages]
    except msgspec.ValidationError as error:
        raise InputError(str(error), "setpoints") from None
    if len({each.site for each in read}) > 1:
        raise InputError("are of several sites, and `seq` counts within one", "setpoints")
    if getattr(at, "tzinfo", None) is None:
        raise InputError("should be a datetime with a time zone", "at")
    by_seq = {each.seq: message for each, message in zip(read, messages, strict=True)}
    return {asset: by_seq[each.seq] for asset, each in rule.in_force(read, at).items()}
