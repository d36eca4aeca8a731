"""Two pulse-coupled Poincaré oscillators, after a thesis by R. D. Cáceres Bauer."""

from lattice.studies.pacemakers import orbits, regions
from lattice.studies.study import Study


def reproduce(study: Study) -> None:
    """Single orbits and paths, then whole planes of parameters."""
    orbits.curves(study)
    orbits.along_s2(study)
    orbits.aperiodic(study)
    orbits.one_to_one(study)
    regions.lockings(study)
    regions.multistability(study)
