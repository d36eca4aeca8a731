"""Impulses in Hindmarsh-Rose cells held below threshold, after a dissertation of 2025."""

from lattice.studies.hr_propagation import cell, noise, propagation
from lattice.studies.study import Study


def reproduce(study: Study) -> None:
    """One cell, then chains and a loop, then noise."""
    cell.regimes(study)
    cell.threshold(study)
    propagation.revival(study)
    propagation.electrical(study)
    propagation.chemical(study)
    propagation.self_oscillation(study)
    noise.electrical(study)
    noise.chemical(study)
