"""A calibrated site as an .inp file: the user's own text, with only the fitted values changed.

The values are read from the corrected project, so the file simulates as the calibrated site does.
Curves and patterns are added under new ids, since the file's own may be shared.
"""

import re
from collections import defaultdict
from itertools import count

from dispatch.inp.text import line_of, rows, with_word, words_of
from dispatch.inp.toolkit import EN, Project
from dispatch.inp.upgrade import upgraded
from dispatch.simulation.epanet.corrections import Corrector
from dispatch.simulation.epanet.export import encoded
from dispatch.site.schema import Site
from dispatch.text_files import read_bytes

_HEADINGS = {"[CURV": "[CURVES]", "[PATT": "[PATTERNS]", "[ENER": "[ENERGY]"}
_END = re.compile(r"^[ \t]*\[END\]", re.IGNORECASE | re.MULTILINE)
_VALUES_PER_LINE = 6
_ID_STEM = 26  # which leaves room for a number within EPANET's limit


def calibrated_inp(site: Site) -> bytes:
    """The content of the file, in the encoding and with the line ends of the user's own."""
    assert site.network
    with Project(site.network) as project:
        content, editor = project.text.content, _Editor(project, site)
        sections = [
            (name, [numbered[0][1], *(editor.edited(name, line) for _, line in numbered[1:])])
            for name, numbered in upgraded(content, project.path)
        ]
        editor.add_efficiencies()
        for name, added in editor.added.items():
            _append(sections, name, added)
        end = _END.search(content)
        lines = [line for _, section in sections for line in section]
        text = "\n".join([*lines, content[end.start() :]] if end else lines)
        is_windows = b"\r" in read_bytes(site.network)
        return encoded(text.replace("\n", "\r\n") if is_windows else text, project)


def _append(sections: list[tuple[str, list[str]]], name: str, added: list[str]) -> None:
    """To the last section of that name. EPANET reads a pump's energy only after the pump."""
    names = [each for each, _ in sections]
    after = names[::-1].index("[PUMP") if name == "[ENER" else len(names)
    if name not in names[::-1][:after]:
        sections.append((name, [_HEADINGS[name], ""]))
    lines = next(lines for each, lines in reversed(sections) if each == name)
    end = max(at for at, line in enumerate(lines) if line.strip()) + 1
    lines[end:end] = added


class _Editor:
    def __init__(self, project: Project, site: Site) -> None:
        self._project, self._site, self._calibration = project, site, site.calibration
        self._corrector, content = Corrector(project, site), project.text.content
        self._efficiencies = {n for n in self._calibration.pumps if self._needs_efficiency(n)}
        self._corrector.apply(site.calibration)
        self.added = defaultdict[str, list[str]](list)
        self._taken = {word.casefold() for _, (word, *_) in rows(content, "[CURV", "[PATT")}
        # A line under [DEMANDS] replaces the junction's own demand.
        self._replaced = {words[0] for _, words in rows(content, "[DEMA")}
        self._patterns: dict[tuple[str, int], str] = {}

    def edited(self, section: str, line: str) -> str:
        if not (words := words_of(line)):
            return line
        if section == "[PUMP" and words[0] in self._calibration.pumps:
            return self._pump(line, words)
        if section == "[ENER" and len(words) > 3 and words[2].upper().startswith("EFFI"):
            if words[1] in self._efficiencies:
                self._efficiencies.remove(words[1])
                return with_word(line, len(words) - 1, self._efficiency_curve(words[1]))
        elif section == "[TANK" and words[0] in self._calibration.areas:
            return self._tank(line, words)
        elif section == "[PIPE" and self._area(words[1]) in self._calibration.roughness:
            value = self._project.getlinkvalue(self._project.links[words[0]], EN.EN_ROUGHNESS)
            return with_word(line, 5, f"{value:.5g}")
        elif section == "[JUNC" and words[0] not in self._replaced:
            return self._demand(line, words, 2)
        elif section == "[DEMA":
            return self._demand(line, words, 1)
        return line

    def add_efficiencies(self) -> None:
        """For the pumps that have no line of their own under [ENERGY]."""
        for name in (name for name in self._site.pumps if name in self._efficiencies):
            line = line_of(["Pump", name, "Efficiency", self._efficiency_curve(name)])
            self.added["[ENER"].append(line)

    def _needs_efficiency(self, name: str) -> bool:
        """At another speed, EPANET treats even a flat curve unlike the global efficiency."""
        has_curve = self._project.getlinkvalue(self._project.links[name], EN.EN_PUMP_ECURVE)
        is_changed = self._calibration.pump(name).efficiency != 1
        return bool(has_curve or is_changed or self._site.pumps[name].speeds)

    def _area(self, node: str) -> str | None:
        return self._corrector.service_areas.get(node)

    def _pump(self, line: str, words: list[str]) -> str:
        link, by = self._project.links[words[0]], self._calibration.pump(words[0])
        for at in range(4, len(words), 2) if (by.flow, by.head) != (1, 1) else ():
            if words[at - 1].upper().startswith("HEAD"):
                index = self._project.getlinkvalue(link, EN.EN_PUMP_HCURVE)
                line = with_word(line, at, self._curve("PUMP", f"{words[0]}-head", index))
            elif words[at - 1].upper().startswith("POWE"):
                line = with_word(line, at, f"{float(words[at]) * by.flow * by.head:.6g}")
        return line

    def _efficiency_curve(self, pump: str) -> str:
        index = self._project.getlinkvalue(self._project.links[pump], EN.EN_PUMP_ECURVE)
        return self._curve("EFFICIENCY", f"{pump}-efficiency", index)

    def _tank(self, line: str, words: list[str]) -> str:
        node, factor = self._project.nodes[words[0]], self._calibration.areas[words[0]]
        if len(words) > 6 and float(words[6]):
            line = with_word(line, 6, f"{float(words[6]) * factor:.6g}")
        if index := self._project.getnodevalue(node, EN.EN_VOLCURVE):
            return with_word(line, 7, self._curve("VOLUME", f"{words[0]}-volume", index))
        return with_word(line, 5, f"{float(words[5]) * factor**0.5:.6g}")

    def _demand(self, line: str, words: list[str], at: int) -> str:
        """A line whose word `at` is a demand, which its pattern may follow."""
        project, area = self._project, self._area(words[0])
        if area not in self._calibration.demands or len(words) <= at or float(words[at]) <= 0:
            return line
        stated = int(project.getoption(EN.EN_DEMANDPATTERN))
        if len(words) > at + 1:
            stated = project.getpatternindex(project.known_as(words[at + 1]))
        if (area, stated) not in self._patterns:
            stem = project.getpatternid(stated) if stated else "demand"
            name = self._patterns[area, stated] = self._new_id(f"{stem}-{area}")
            own = project.getdemandpattern(*self._corrector.demands[area][stated][0])
            values = [f"{value:7.4g}" for value in project.pattern(own)]
            self.added["[PATT"].append(f";Calibrated by Clearwell, for the area of {area}")
            for first in range(0, len(values), _VALUES_PER_LINE):
                part = " ".join(values[first : first + _VALUES_PER_LINE])
                self.added["[PATT"].append(f" {name}  {part}")
        return with_word(line, at + 1, self._patterns[area, stated])

    def _curve(self, kind: str, title: str, index: float) -> str:
        """EPANET's editor takes a curve's kind from the comment above it."""
        name = self._new_id(title)
        self.added["[CURV"].append(f";{kind}: Calibrated by Clearwell")
        digits = 12 if kind == "VOLUME" else 6  # a tank's limits must stay within its curve
        for x, y in self._project.curve(index):
            self.added["[CURV"].append(f" {name}  {round(x, 8):<z8.{digits}g}  {y:.6g}")
        return name

    def _new_id(self, title: str) -> str:
        stem = re.sub(r"[^\w.-]", "_", title, flags=re.ASCII)[-_ID_STEM:]
        names = (stem if n == 1 else f"{stem}-{n}" for n in count(1))
        name = next(each for each in names if each.casefold() not in self._taken)
        self._taken.add(name.casefold())
        return name
