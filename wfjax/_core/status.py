"""How a fit ended."""

import enum


class Status(enum.IntEnum):
    """How a fit ended. A batch holds these as integers, which compare equal to the members."""

    CONVERGED = 0
    """A local optimum or a root, with every expectation checked there."""
    MAX_STEPS = 1
    """The solver ran out of steps, or could make no more progress."""
    DIVERGED = 2
    """There is no finite optimum or root: a parameter runs to a limit."""
    BOUNDARY = 3
    """The optimum lies on an edge of `bounds`."""
    SINGULAR = 4
    """The data do not identify some parameters."""
    NONFINITE = 5
    """No point was found at which the criterion and its derivatives are finite."""
    INVALID_DATA = 6
    """The replicate holds a missing value, or one outside the support."""
    INEXACT = 7
    """An expectation failed its check at the estimate."""
