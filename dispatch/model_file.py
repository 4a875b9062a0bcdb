"""Writing the MILP of a plan as an MPS or LP file, for any other solver to read.

Such a file has one objective. So it has the cost rank, and a row that holds each higher rank at its
optimum.
"""

import re
import time
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.repn.plugins.lp_writer import LPWriter
from pyomo.repn.plugins.mps import ProblemWriter_mps

from dispatch.errors import InputError
from dispatch.evaluation.limits import Rank
from dispatch.model.formulation import Formulation
from dispatch.model.network import Network, mass_balance_network
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.site.schema import Site
from dispatch.solver.lexicographic import RANK_SCALE, with_tolerance
from dispatch.solver.milp import Solver

_WRITERS = {".mps": ProblemWriter_mps, ".lp": LPWriter}
# An asset's name is cut to this length. Most readers allow 255 characters for a whole name.
_LONGEST_MEMBER = 40
_NOT_PROVEN = (
    "The model file holds the higher ranks at the best values found, which are not proven "
    "optimal. A longer --time-limit may improve them."
)


def check_model_file(site: Site, path: Path) -> None:
    """Raise InputError if `write_model` could not succeed. Call this before planning."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError("--write-model needs a file name that ends in .mps or .lp", path)
    if site.rota:
        raise InputError(
            "--write-model cannot write a site with a `rota`, which is a series of fairness "
            "problems and not one MILP; remove that key to write the site's dispatch model"
        )
    if site.network and not site.switched:
        raise InputError("--write-model needs a pump or a switched link; this network has none")
    try:
        is_new = not path.exists()
        path.open("a").close()
        if is_new:
            path.resolve().unlink()
    except OSError as error:
        raise _unwritable(path, error) from None


def write_model(problem: Problem, schedule: Schedule, path: Path, seconds: float) -> list[str]:
    """Write the MILP of a problem whose plan has `schedule`, and return notes for the user.

    `seconds` limits the search for the optimum of the higher ranks.
    """
    deadline = time.monotonic() + seconds
    solver = Solver(*_milp_input(problem, schedule, deadline))
    violations, is_optimal = solver.least_violations(deadline)
    _hold(solver.model, violations)
    # Level 0 keeps the order in which the model was built, which is the same in every run.
    options = {"labeler": _Labeler(), "file_determinism": 0}
    write = _WRITERS[path.suffix.lower()]()
    try:
        with LoggingIntercept(module="pyomo.core"):  # it warns of a site that pays nothing
            write(solver.model.pyomo, str(path), lambda _capability: False, options)
    except OSError as error:
        raise _unwritable(path, error) from None
    return [] if is_optimal else [_NOT_PROVEN]


def _milp_input(problem: Problem, schedule: Schedule, deadline: float) -> tuple[Problem, Network]:
    """The problem with all the limits that its plan had, and its modes."""
    if problem.site.network:
        return _tabulated_around(problem, schedule)
    if problem.site.drought:
        from dispatch.search.rationing import rationed

        problem = rationed(problem, deadline).problem
    return problem, mass_balance_network(problem)


def _tabulated_around(problem: Problem, schedule: Schedule) -> tuple[Problem, Network]:
    from dispatch.search.mode_tables import tabulate
    from dispatch.search.survey import survey
    from dispatch.simulation.epanet.baseline import run_baseline
    from dispatch.simulation.epanet.replay import Replayer, as_input_error
    from dispatch.simulation.epanet.steady import Steady

    problem, baseline = run_baseline(problem)
    steady, replayer = Steady(problem), Replayer(problem, schedule.switches)
    with replayer.project, as_input_error(problem.site):
        reference, found = replayer.run(schedule), survey(steady, baseline)
        network = tabulate(steady, found, reference, problem.edges, lambda kw: np.zeros(len(kw)))
    return problem, network


def _hold(m: Formulation, violations: dict[Rank, float]) -> None:
    """Add objective[rank] ≤ its optimum for each soft rank, and make the cost the objective."""
    for rank, violation in violations.items():
        held = RANK_SCALE * m.objective(rank).expr <= RANK_SCALE * with_tolerance(violation)
        m.require("hold", held, rank=rank.name.lower())
    m.activate(Rank.COST)


class _Labeler:
    """Names such as `volume(tower,3)`, in the characters that both formats allow.

    Accents are dropped and other characters become `_`. If two assets would then have the same
    name, the later one gets a number: `tank_a`, `tank_a.2`.
    """

    def __init__(self) -> None:
        self._labels: dict[str, str] = {}

    def __call__(self, item: Any) -> str:
        name, index = item.parent_component().local_name, item.index()
        if index is None:
            return str(name)
        members = index if isinstance(index, tuple) else (index,)
        return f"{name}({','.join(self._member(str(each)) for each in members)})"

    def _member(self, member: str) -> str:
        if member not in self._labels:
            letters = unicodedata.normalize("NFKD", member)
            bare = "".join(each for each in letters if not unicodedata.combining(each))
            plain = re.sub(r"[^A-Za-z0-9]", "_", bare)[:_LONGEST_MEMBER]
            same = sum(label.partition(".")[0] == plain for label in self._labels.values())
            self._labels[member] = f"{plain}.{same + 1}" if same else plain
        return self._labels[member]


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"--write-model cannot write this file: {error.strerror}", path)
