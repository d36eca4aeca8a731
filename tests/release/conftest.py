import numpy as np
import pytest

from tests.release.cases import FILES


@pytest.fixture(scope="session")
def release():
    """Call it with a path, for the release's numbers below it."""

    def below(place):
        found = {path: numbers[path] for path in numbers if f"{path}/".startswith(f"{place}/")}
        assert found, place
        return found

    with np.load(FILES / "numbers.npz") as numbers:
        yield below
