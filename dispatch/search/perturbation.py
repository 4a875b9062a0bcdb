"""Changes to a schedule's structure, which tuning alone would not make."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from dispatch.hydraulics.survey import Survey
from dispatch.inputs.units import HOUR
from dispatch.problem import Problem
from dispatch.schedule import Schedule, Switch, tidy
from dispatch.tuning.timeline import Spell, overwrite, spells, within_limits


class Perturbation:
    def __init__(self, problem: Problem, survey: Survey, rng: Generator) -> None:
        self.problem, self.survey, self.rng = problem, survey, rng

    def apply(self, schedule: Schedule) -> Schedule:
        timelines = list(schedule.switches.values())
        kinds: list[Callable[[list[list[Switch]], int], None]] = [
            self._drop,
            self._drop,  # twice as likely as each of the others
            self._move,
            self._insert,
            self._swap,
            self._jitter,
        ]
        for _ in range(self.rng.geometric(1 / (1.3 + len(self.survey.free) / 8))):
            kinds[self.rng.integers(len(kinds))](timelines, int(self.rng.choice(self.survey.free)))
        return within_limits(self.problem, timelines)

    def _drop(self, timelines: list[list[Switch]], asset: int) -> None:
        """Remove a run or a rest, which frees a start."""
        self._flip(timelines, asset, self._short_spell(timelines[asset]))

    def _insert(self, timelines: list[list[Switch]], asset: int) -> None:
        """Add a run, or split one."""
        seconds = round(self.rng.uniform(0.3, 2) * HOUR)
        self._flip(timelines, asset, self._somewhere(timelines[asset], seconds))

    def _move(self, timelines: list[list[Switch]], asset: int) -> None:
        """Take a run or a rest to another time."""
        spell = self._short_spell(timelines[asset])
        self._flip(timelines, asset, spell)
        for _ in range(10):
            there = self._somewhere(timelines[asset], spell.seconds)
            if there.setting != spell.setting:
                timelines[asset] = overwrite(
                    timelines[asset], there._replace(setting=spell.setting), self.problem.seconds
                )
                return

    def _swap(self, timelines: list[list[Switch]], asset: int) -> None:
        """Let two pumps that act on each other change roles, from one of their switches on."""
        choices = self.survey.choices
        others = [a for a in self.survey.partners(asset) if choices[a] == choices[asset]]
        if not others:
            return self._move(timelines, asset)
        other, horizon = int(self.rng.choice(others)), self.problem.seconds
        times = sorted({horizon, *(s.at_s for s in timelines[asset] + timelines[other])})
        begins, ends = sorted(self.rng.choice(times, 2, replace=False).tolist())
        for giver, taker in (
            (spells(timelines[asset], horizon), other),
            (spells(timelines[other], horizon), asset),
        ):
            for spell in giver:
                part = spell._replace(begins=max(spell.begins, begins), ends=min(spell.ends, ends))
                timelines[taker] = overwrite(timelines[taker], part, horizon)
        return None

    def _jitter(self, timelines: list[list[Switch]], asset: int) -> None:
        first, *others = timelines[asset]
        times = sorted(round(s.at_s + self.rng.normal(0, HOUR)) for s in others)
        moved = [
            Switch(max(t, 0), s.running, s.setting) for t, s in zip(times, others, strict=True)
        ]
        timelines[asset] = tidy([first, *moved])

    def _short_spell(self, switches: list[Switch]) -> Spell:
        each = spells(switches, self.problem.seconds)
        odds = 1 / (np.array([max(spell.seconds, 0) for spell in each]) + HOUR)
        return each[self.rng.choice(len(each), p=odds / odds.sum())]

    def _somewhere(self, switches: list[Switch], seconds: int) -> Spell:
        """A stretch that begins or ends with a period, and what the asset does in its middle."""
        horizon = self.problem.seconds
        begins = int(self.rng.choice(self.problem.edges)) - seconds * int(self.rng.integers(2))
        begins = max(min(begins, horizon - seconds), 0)
        middle = min(begins + seconds // 2, horizon - 1)
        now = next(spell for spell in spells(switches, horizon) if middle < spell.ends)
        return Spell(begins, begins + seconds, now.setting)

    def _flip(self, timelines: list[list[Switch]], asset: int, spell: Spell) -> None:
        flipped = spell._replace(setting=self.survey.another(asset, spell.setting, self.rng))
        timelines[asset] = overwrite(timelines[asset], flipped, self.problem.seconds)
