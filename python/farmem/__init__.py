"""Hints for Python programs that run under `farmem run`.

No hint changes what a program computes, and without the runtime none does anything. A buffer is
any object with the buffer protocol: bytes, bytearray, memoryview, array, mmap or a numpy array.
Of a strided one, such as a column of a matrix, only the pages that hold its items are fetched.
"""

from __future__ import annotations

from itertools import islice
from typing import TYPE_CHECKING, Any, Protocol, Union

from . import _pages, _runtime

if TYPE_CHECKING:
    from typing_extensions import Buffer

    class _Array(Protocol):
        """A numpy array, whose stubs declare the buffer protocol only from Python 3.12."""

        @property
        def __array_interface__(self) -> Any: ...

    _Buffer = Union[Buffer, _Array]
else:
    _Buffer = object

__all__ = ["hint", "prefetch", "statistic"]


def hint(buffer: _Buffer, write: bool = False) -> None:
    """Fetches the buffer, and returns once it is local. Other threads run meanwhile.

    Give `write=True` if it is about to be changed. Of a buffer that is larger than the process's
    room, the start leaves again as the end arrives, so hint such a buffer a slice at a time.
    """
    with _pages.of(buffer) as runs:
        if _runtime.LOADED is not None:
            _runtime.LOADED.fetch(runs, bool(write))


def prefetch(buffer: _Buffer) -> None:
    """Starts to fetch the buffer, and returns. A later `hint` or access waits for the rest."""
    with _pages.of(buffer) as runs:
        if _runtime.LOADED is not None:
            pages = (page for run in runs for page in run)
            while batch := list(islice(pages, _runtime.BATCH_PAGES)):
                _runtime.LOADED.start_fetch(batch)


def statistic(name: str) -> int:
    """This process's current value of a key of `farmem run --stats`, such as "pages_fetched".

    It is zero without the runtime, and for a name that the runtime does not know.
    """
    key = name.encode()
    return 0 if _runtime.LOADED is None else _runtime.LOADED.read_statistic(key)
