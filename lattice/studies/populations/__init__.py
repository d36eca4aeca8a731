"""Classic cells, and random networks of FitzHugh-Nagumo cells, after Durán Roa (2006)."""

from lattice.studies.populations import cells, network, planes
from lattice.studies.study import Study


def reproduce(study: Study) -> None:
    """Single cells, the rate model, and then the network that it stands for."""
    cells.hodgkin_huxley(study)
    cells.resetting(study)
    cells.van_der_pol(study)
    planes.fitzhugh_nagumo(study)
    planes.wilson_cowan(study)
    network.rhythms(study)
    network.hysteresis(study)
