"""The one way in which this package declines, and when that is worth a warning."""

_told: dict[str, bool] = {}  # for each fault of the machine, whether the user has heard of it


class CannotFuse(RuntimeError):
    """The loop cannot be compiled. The message names the cause."""


def fault_of_machine(cause: str) -> CannotFuse:
    """The error for a cause that any other loop would meet too."""
    _told.setdefault(cause, False)
    return CannotFuse(cause)


def worth_a_warning(cause: str) -> bool:
    """A fault of the machine is worth one warning in a process. A fault of a loop always is."""
    if cause not in _told:
        return True
    told, _told[cause] = _told[cause], True
    return not told
