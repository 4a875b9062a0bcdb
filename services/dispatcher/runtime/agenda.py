"""The sites that the dispatcher should look at next."""

import threading
from collections import OrderedDict
from collections.abc import Iterable


class Agenda:
    """Urgent and routine sites take turns.

    So a pump trip need not wait behind a round of timed plans, and a restless site starves none.
    """

    def __init__(self) -> None:
        self._routine: OrderedDict[str, None] = OrderedDict()
        self._urgent: OrderedDict[str, None] = OrderedDict()
        self._added, self._was_urgent = threading.Condition(), False

    def add(self, sites: Iterable[str], urgent: bool = False) -> None:
        with self._added:
            (self._urgent if urgent else self._routine).update(dict.fromkeys(sites))
            self._added.notify()

    def put_first(self, site: str) -> None:
        with self._added:
            self._urgent[site], self._was_urgent = None, False
            self._urgent.move_to_end(site, last=False)
            self._added.notify()

    def next(self, patience_s: float) -> str | None:
        with self._added:
            if not self._added.wait_for(lambda: self._urgent or self._routine, patience_s):
                return None
            self._was_urgent = bool(self._urgent) and not (self._was_urgent and self._routine)
            return (self._urgent if self._was_urgent else self._routine).popitem(last=False)[0]
