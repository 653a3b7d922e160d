"""Calls the runtime that `farmem run` has preloaded, through the layouts of `farmem.h`."""

from __future__ import annotations

import ctypes
from collections.abc import Iterable

from ._pages import PAGE_BYTES

# The runtime cuts a hint short at a quarter of the process's room, which can be under 1 MiB.
HINT_PAGES = 32
# So many pages travel together.
BATCH_PAGES = 256


class Hint(ctypes.Structure):
    _fields_ = (
        ("address", ctypes.c_size_t),
        ("size", ctypes.c_size_t),
        ("rdahead", ctypes.c_int32),
        ("ev_prio", ctypes.c_uint8),
        ("write", ctypes.c_bool),
        ("site", ctypes.c_void_p),
    )


class Runtime(ctypes.Structure):
    """Each call releases the global interpreter lock."""

    _fields_ = (
        ("size", ctypes.c_size_t),
        ("directory", ctypes.c_void_p),
        ("begin", ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.POINTER(Hint))),
        ("poll", ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.POINTER(Hint))),
        ("wait", ctypes.CFUNCTYPE(None, ctypes.POINTER(Hint))),
        ("prefetch", ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_size_t)),
        ("statistic", ctypes.CFUNCTYPE(ctypes.c_uint64, ctypes.c_char_p)),
    )

    def fetch(self, runs: Iterable[range], write: bool) -> None:
        """Queues the reads of a batch before it waits for any, so that they share round trips."""
        missed: list[Hint] = []
        queued_pages = 0
        for run in runs:
            for index in range(0, len(run), HINT_PAGES):
                pages = min(HINT_PAGES, len(run) - index)
                hint = Hint(run[index], pages * PAGE_BYTES, write=write)
                if not self.begin(hint):
                    missed.append(hint)
                    queued_pages += pages
                if queued_pages >= BATCH_PAGES:
                    self.collect(missed)
                    missed, queued_pages = [], 0
        self.collect(missed)

    def collect(self, missed: list[Hint]) -> None:
        for hint in missed:
            self.wait(hint)
        for hint in missed:
            if not self.begin(hint):
                self.wait(hint)
                self.fault_in(hint)

    def fault_in(self, hint: Hint) -> None:
        """The runtime gives a hint up rather than wait for room, or for a handler's read."""
        for address in range(hint.address, hint.address + hint.size, PAGE_BYTES):
            page = Hint(address, 1, write=hint.write)
            # Only a page that the program may read can miss.
            if not self.begin(page):
                self.wait(page)
                ctypes.string_at(address, 1)

    def start_fetch(self, addresses: list[int]) -> None:
        self.prefetch((ctypes.c_size_t * len(addresses))(*addresses), len(addresses))

    def read_statistic(self, name: bytes) -> int:
        return int(self.statistic(name))


def find() -> Runtime | None:
    try:
        return Runtime.in_dll(ctypes.CDLL(None), "farmem_runtime_v1")
    except ValueError:
        return None


LOADED = find()
