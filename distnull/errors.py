"""The errors and warnings that distnull raises on purpose."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

_BUILT_FOR_ANOTHER_NUMPY = re.compile(
    r"numpy\.\w+ size changed|multiarray failed to import|_ARRAY_API|compiled using NumPy 1"
)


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


@contextmanager
def importing(package: str, purpose: str, how_to_install: str) -> Iterator[None]:
    """For imports that can fail. A compiled package that is broken may raise any type of error."""
    try:
        yield
    except Exception as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[0]
        cure = _cure_for_numpy() if _BUILT_FOR_ANOTHER_NUMPY.search(str(error)) else how_to_install
        raise InputError(f"{purpose} needs {package} ({cause}): {cure}") from None


def _cure_for_numpy() -> str:
    import numpy

    older = int(numpy.__version__.split(".")[0]) > 1
    command = "pip install 'numpy<2'" if older else "pip install -U numpy"
    return f"it was built for another NumPy than {numpy.__version__}, so build it again, or run `{command}`"
