"""The solver options of every run, so that a run with no warning is one whose flows balance.

EPANET warns only when it misses the file's own `ACCURACY`, and the bindings cannot read the error
that is left. A loose `ACCURACY` is therefore overruled, here and in plan.inp.
"""

from dispatch.inp.toolkit import EN, Project

UNBALANCED = 1  # EPANET's warning that its trials ran out
LOOSEST_ACCURACY = 0.01
USUAL_TRIALS = 40
# One bad step should not end a day.
EXTRA_TRIALS = 10
# Some real networks never converge without damping. `Replayer.settled` says when it is left out.
DAMP_LIMIT = 0.01


def has_loose_accuracy(project: Project) -> bool:
    return bool(project.getoption(EN.EN_ACCURACY) > LOOSEST_ACCURACY)


def has_few_trials(project: Project) -> bool:
    """EPANET then warns of small errors too, so a warning under local control excuses nothing."""
    return bool(project.getoption(EN.EN_TRIALS) < USUAL_TRIALS)


def set_solver_options(project: Project) -> None:
    project.setoption(EN.EN_ACCURACY, min(project.getoption(EN.EN_ACCURACY), LOOSEST_ACCURACY))
    project.setoption(EN.EN_UNBALANCED, EXTRA_TRIALS)


def option_lines(project: Project) -> list[str]:
    """Those options as an .inp file states them."""
    return [
        f" Accuracy {project.getoption(EN.EN_ACCURACY)}",
        f" Unbalanced Continue {EXTRA_TRIALS}",
        f" DAMPLIMIT {project.getoption(EN.EN_DAMPLIMIT):g}",
    ]
