"""The errors and warnings that distnull raises on purpose."""


class DistnullError(Exception):
    """Base of distnull's errors. A collective call raises it on every rank."""


class InputError(DistnullError, ValueError):
    """The matrix, a file or an option cannot be used. The message is one line and names the cause."""


class InsufficientMemoryError(DistnullError, MemoryError):
    """The run cannot fit. The message gives the need and the number of ranks that would do."""


class UncertifiedWarning(UserWarning):
    """A solve ended ``ambiguous`` or ``unconverged``."""


class ReadingWarning(UserWarning):
    """A reader made a guess that changes the matrix. The message names the option that settles it."""


class ScalingWarning(UserWarning):
    """A nonzero column counts as null only because others are far longer. See ``normalize``."""
