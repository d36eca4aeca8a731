"""A square lattice of Rulkov cells, after Agnes (2010)."""

from lattice.studies.rulkov_lattice import coexistence, halves, memory, phases, regimes
from lattice.studies.study import Study


def reproduce(study: Study) -> None:
    """Compute each part, save its data, and then draw it and judge its claims."""
    for part in (regimes, coexistence, phases, halves, memory):
        results = part.compute(study)
        for name, values in results.items():
            study.data(name, values)
        part.report(study, **results)
