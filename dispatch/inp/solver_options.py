"""EPANET's solver options in every run, and the test of whether a solve has converged.

A file keeps its own ACCURACY and TRIALS, so that a plan does the same in the user's EPANET.
"""

import ctypes
from collections.abc import Callable

import epanet

from dispatch.inp.toolkit import EN, Project

UNBALANCED = 1  # EPANET's warning that its trials ran out
# Flows are balanced if the last trial changed them by less than this share.
BALANCED = 0.01
# One bad step should not end a day. This changes no run in which every step converges.
EXTRA_TRIALS = 10
# Some real networks never converge without damping. `Replayer.settled` says when it is left out.
DAMP_LIMIT = 0.01


def has_loose_accuracy(project: Project) -> bool:
    return bool(project.getoption(EN.EN_ACCURACY) > BALANCED)


def set_solver_options(project: Project) -> None:
    project.setoption(EN.EN_UNBALANCED, EXTRA_TRIALS)


def option_lines(project: Project) -> list[str]:
    """Those options as an .inp file states them."""
    damping = project.getoption(EN.EN_DAMPLIMIT)
    return [f" Unbalanced Continue {EXTRA_TRIALS}", f" DAMPLIMIT {damping:g}"]


def imbalance_test(project: Project) -> Callable[[int], bool]:
    """A function of a solve's warning code that tells whether its flows are unbalanced.

    EPANET warns only when it misses the file's own ACCURACY, so the error itself is read. The
    bindings' function for that is broken, so it is called in their library, where that exports it.
    """
    read = getattr(ctypes.CDLL(epanet.__file__), "EN_getstatistic", None)
    if read is None:
        return lambda warning: warning == UNBALANCED
    error = ctypes.c_double()
    arguments = ctypes.c_void_p(project.handle), EN.EN_RELATIVEERROR, ctypes.byref(error)

    def is_unbalanced(_: int) -> bool:
        read(*arguments)
        return not error.value <= BALANCED

    return is_unbalanced
