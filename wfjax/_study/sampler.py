"""The check of a user's sampler, before a study relies on it."""

import numpy as np

from wfjax._api.theory import Member
from wfjax._core.errors import ModelError
from wfjax._expect.information import Fault, explain
from wfjax._expect.integrate import integrate
from wfjax._expect.monte_carlo import draw


def check_sampler(member: Member) -> None:
    """Hold a sampler of scalars against the density. One of vectors is checked at each use."""
    density = member.density
    if density.source.sampler is None or density.vector:
        return
    covariates = {name: value[:1] for name, value in member.rows.covariates.items()}
    values = np.sort(draw(density, member.theta, covariates)[:, 0])
    levels = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
    cuts = values[(levels * len(values)).astype(int), None]
    design = member.plan.design.rows(np.arange(1))
    limits = np.full((1, 1), -np.inf), np.append(cuts, np.inf)[:, None]
    masses = integrate(density, design.local(member.theta), design.features, 0, within=limits)
    below = np.exp(masses.log_mass[:-1, 0] - masses.log_mass[-1, 0])
    error = np.sqrt((abs(below * (1 - below)) + 1 / len(values)) / len(values))
    if not (abs((values <= cuts).mean(axis=1) - below) <= 6 * error).all():
        raise ModelError(explain(Fault.SAMPLER, density, member.expected(2)[0], member.theta))
