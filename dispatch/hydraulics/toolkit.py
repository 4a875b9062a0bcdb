"""An open EPANET project, with every error code checked."""

import os
import re
import tempfile
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import epanet
from epanet_plus import EpanetConstants as EN  # noqa: N814

from dispatch.errors import InputError
from dispatch.inputs.text import read_text
from dispatch.inputs.units import DAY, FOOT, GALLON, HOUR

__all__ = ["EN", "Project", "ToolkitError"]

FIRST_ERROR = 100  # lower codes are warnings, which the replay judges for itself
_US_FLOWS = {
    EN.EN_CFS: FOOT**3,
    EN.EN_GPM: GALLON / 60,
    EN.EN_MGD: 1e6 * GALLON / DAY,
    EN.EN_IMGD: 4546.09 / DAY,
    EN.EN_AFD: 43560 * FOOT**3 / DAY,
}
_METRIC_FLOWS = {
    EN.EN_LPS: 1e-3,
    EN.EN_LPM: 1e-3 / 60,
    EN.EN_MLD: 1e3 / DAY,
    EN.EN_CMH: 1 / HOUR,
    EN.EN_CMD: 1 / DAY,
    EN.EN_CMS: 1.0,
}


class ToolkitError(RuntimeError):
    """EPANET refused a call, or could not solve the network."""


class Project:
    """`project.getcount(EN.EN_NODECOUNT)` calls `EN_getcount`, and so for the whole toolkit.

    Values are in the file's units: multiply by `metres` and `m3s` for SI.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.handle = path, None
        text = read_text(path)
        self.handle = epanet.EN_createproject()[1]
        # EPANET reads neither a byte-order mark nor every path, so it gets a clean copy.
        with tempfile.TemporaryDirectory() as scratch:
            copy, report = Path(scratch, "network.inp"), Path(scratch, "report")
            copy.write_text(text, encoding="utf-8")
            if epanet.EN_open(self.handle, str(copy), os.devnull, "")[0] > FIRST_ERROR:
                raise self._refusal(text, copy, report)
            if epanet.EN_openH(self.handle)[0] > FIRST_ERROR:
                raise self._refusal(text, copy, report)
        self.closeH()
        self.setstatusreport(0)
        self.setreport("MESSAGES NO")
        units = self.getflowunits()
        self.m3s: float = (_US_FLOWS | _METRIC_FLOWS)[units]
        self.metres = FOOT if units in _US_FLOWS else 1.0

    def __getattr__(self, name: str) -> Any:
        function = getattr(epanet, f"EN_{name}")

        def call(*arguments: object) -> Any:
            code, *values = function(self.handle, *arguments)
            if code > FIRST_ERROR:
                raise ToolkitError(epanet.EN_geterror(code)[1])
            return values[0] if len(values) == 1 else values

        return call

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.__del__()

    def __del__(self) -> None:
        if self.handle is not None:
            epanet.EN_deleteproject(self.handle)
            self.handle = None

    @cached_property
    def nodes(self) -> dict[str, int]:
        return {self.getnodeid(i): i for i in self.indices(EN.EN_NODECOUNT)}

    @cached_property
    def links(self) -> dict[str, int]:
        return {self.getlinkid(i): i for i in self.indices(EN.EN_LINKCOUNT)}

    def indices(self, count: int) -> range:
        return range(1, self.getcount(count) + 1)

    def nodes_of(self, kind: int) -> dict[str, int]:
        return {name: i for name, i in self.nodes.items() if self.getnodetype(i) == kind}

    def is_pump(self, link: int) -> bool:
        return bool(self.getlinktype(link) == EN.EN_PUMP)

    def curve(self, index: float) -> list[tuple[float, float]]:
        points = range(1, self.getcurvelen(int(index)) + 1)
        return [tuple(self.getcurvevalue(int(index), point)) for point in points]

    def add_curve(self, name: str, points: list[tuple[float, float]]) -> int:
        self.addcurve(name)
        index: int = self.getcurveindex(name)
        self.setcurve(index, *map(list, zip(*points, strict=True)), len(points))
        return index

    def pattern(self, index: float) -> list[float]:
        periods = range(1, self.getpatternlen(int(index)) + 1)
        return [self.getpatternvalue(int(index), period) for period in periods]

    def add_pattern(self, name: str, values: list[float]) -> int:
        self.addpattern(name)
        index: int = self.getpatternindex(name)
        self.setpattern(index, values, len(values))
        return index

    def _refusal(self, text: str, copy: Path, report: Path) -> InputError:
        """EPANET's code says only that something is wrong. Its report says what."""
        epanet.EN_close(self.handle)
        code = epanet.EN_open(self.handle, str(copy), str(report), "")[0]
        if code <= FIRST_ERROR:
            code = epanet.EN_openH(self.handle)[0]
        epanet.EN_close(self.handle)
        said = report.read_text(encoding="utf-8", errors="replace")
        errors = re.findall(r"Error (?!200)\d+: *(.*?)(?::\n(.*))?$", said, re.MULTILINE)
        cause, quoted = errors[0] if errors else (epanet.EN_geterror(code)[1], "")
        more = f" (and {len(errors) - 1} more)" if len(errors) > 1 else ""
        words = quoted.split()
        lines = (n for n, line in enumerate(text.splitlines(), 1) if line.split() == words)
        cause = " ".join([cause + ":", *words] if words else cause.split())
        return InputError(
            f"EPANET says: {cause}{more}", self.path, next(lines, None) if words else None
        )
