"""An open EPANET project, with every error code checked."""

import os
import tempfile
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import epanet
from epanet_plus import EpanetConstants as EN  # noqa: N814

from dispatch.errors import InputError
from dispatch.inp.safe_copy import safe_copy
from dispatch.inp.text import read_inp
from dispatch.units import DAY, FOOT, GALLON, HOUR

__all__ = ["EN", "Project", "ToolkitError"]

FIRST_ERROR = 100  # lower codes are warnings, which each simulation judges for itself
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

    Values are in the file's units: multiply by `metres` and `m3s` for SI. EPANET knows some ids
    only by their aliases, so look them up in `nodes` and `links`, or ask `known_as`.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.handle = path, None
        self.text = read_inp(path)
        self._copy = safe_copy(self.text.content, path)
        self.handle = epanet.EN_createproject()[1]
        with tempfile.TemporaryDirectory() as scratch:
            file = Path(scratch, "network.inp")
            file.write_text("\n".join([*self._copy.lines, ""]), encoding="utf-8")
            if self._open(file, os.devnull) > FIRST_ERROR:
                raise self._input_error(file)
        self.closeH()
        self.setstatusreport(0)
        self.setreport("MESSAGES NO")
        units = self.getflowunits()
        self.m3s: float = (_US_FLOWS | _METRIC_FLOWS)[units]
        self.metres = FOOT if units in _US_FLOWS else 1.0

    def __getattr__(self, name: str) -> Any:
        function = getattr(epanet, f"EN_{name.removeprefix('_')}")

        def call(project: Project, *arguments: object) -> Any:
            code, *values = function(project.handle, *arguments)
            if code > FIRST_ERROR:
                raise ToolkitError(epanet.EN_geterror(code)[1])
            return values[0] if len(values) == 1 else values

        setattr(Project, name, call)  # so that the next call finds it at once
        return partial(call, self)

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

    @cached_property
    def ends(self) -> dict[str, tuple[str, str]]:
        """The nodes that each link runs from and to."""
        names = {index: name for name, index in self.nodes.items()}
        ends = {name: self.getlinknodes(link) for name, link in self.links.items()}
        return {name: (names[start], names[end]) for name, (start, end) in ends.items()}

    def getnodeid(self, index: int) -> str:
        return self._id("getnodeid", index)

    def getlinkid(self, index: int) -> str:
        return self._id("getlinkid", index)

    def getpatternid(self, index: int) -> str:
        return self._id("getpatternid", index)

    def known_as(self, name: str) -> str:
        """What EPANET calls an id of the file."""
        return self._copy.aliases.get(name, name)

    def indices(self, count: int) -> range:
        return range(1, self.getcount(count) + 1)

    def nodes_of(self, kind: int) -> dict[str, int]:
        return {name: i for name, i in self.nodes.items() if self.getnodetype(i) == kind}

    @cached_property
    def customers(self) -> list[str]:
        """The junctions that draw water."""
        return [
            name
            for name, node in self.nodes_of(EN.EN_JUNCTION).items()
            if any(self.getbasedemand(node, n + 1) > 0 for n in range(self.getnumdemands(node)))
        ]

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

    def _id(self, getter: str, index: int) -> str:
        name: str = getattr(self, f"_{getter}")(index)
        return self._copy.originals.get(name, name)

    def _open(self, file: Path, report: str) -> int:
        code: int = epanet.EN_open(self.handle, str(file), report, "")[0]
        return code if code > FIRST_ERROR else epanet.EN_openH(self.handle)[0]

    def _input_error(self, file: Path) -> InputError:
        """The error code has no details, so open the file again and read EPANET's report."""
        epanet.EN_close(self.handle)
        report = file.with_name("report")
        file.write_text(self._copy.numbered(), encoding="utf-8")
        code = self._open(file, str(report))
        epanet.EN_close(self.handle)
        text = report.read_text(encoding="utf-8", errors="replace")
        return self._copy.error(text, epanet.EN_geterror(code)[1])
