"""Run by tests/tests/python.rs: `Anywhere` natively, and everything under farmem in 32 MiB."""

from __future__ import annotations

import array
import ctypes
import mmap
import random
import time
import unittest
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import farmem
import numpy as np
from farmem import _pages

PAGE = 4096
DATA = random.Random(1).randbytes(2 << 20)


def mapped() -> mmap.mmap:
    memory = mmap.mmap(-1, len(DATA), flags=mmap.MAP_PRIVATE)
    memory.write(DATA)
    return memory


def matrix() -> Any:
    """128 rows of four pages."""
    return np.frombuffer(DATA, np.uint64).reshape(128, -1).copy()


BUFFERS: dict[str, Callable[[], Any]] = {
    "bytes": lambda: bytes(bytearray(DATA)),
    "bytearray": lambda: bytearray(DATA),
    "memoryview": lambda: memoryview(bytearray(DATA))[5000:-5000],
    "strided memoryview": lambda: memoryview(bytearray(DATA))[:: -3 * PAGE],
    "array": lambda: array.array("Q", DATA),
    "mmap": mapped,
    "ctypes": lambda: (ctypes.c_uint8 * len(DATA)).from_buffer_copy(DATA),
    "matrix": matrix,
    "transposed": lambda: matrix().T,
    "column": lambda: matrix()[:, 7],
    "reversed tile": lambda: matrix()[120:10:-2, 900:300:-3],
    "three axes": lambda: matrix().reshape(8, 16, -1)[::2, ::-3, ::1100],
    "broadcast": lambda: np.broadcast_to(matrix()[::2, 7], (500, 64)),
    "dates": lambda: matrix().view("datetime64[s]"),
}


def as_array(buffer: Any) -> Any:
    return buffer if isinstance(buffer, np.ndarray) else np.asarray(memoryview(buffer))


def pages_of(buffer: Any) -> set[int]:
    """From the address of every item, which is not how the module finds them."""
    items = as_array(buffer)
    if items.flags.forc:
        first = items.ctypes.data
        return set(range(first // PAGE * PAGE, first + items.nbytes, PAGE))
    addresses = np.array(items.ctypes.data)
    for count, stride in zip(items.shape, items.strides):
        addresses = np.add.outer(addresses, np.arange(count) * stride)
    return {int(page) * PAGE for page in np.unique(addresses // PAGE)}


def far_among(pages: set[int]) -> int:
    """By the page tables, since farmem's mincore reports far pages as present."""
    first = min(pages)
    with open("/proc/self/pagemap", "rb", buffering=0) as pagemap:
        pagemap.seek(first // PAGE * 8)
        entries = array.array("Q", pagemap.read(((max(pages) - first) // PAGE + 1) * 8))
    return sum(not entries[(page - first) // PAGE] >> 63 for page in pages)


def push_out(pages: set[int]) -> None:
    """Fills fresh memory until all but a few of the pages are far."""
    with mmap.mmap(-1, 512 << 20, flags=mmap.MAP_PRIVATE) as ballast:
        while far_among(pages) < len(pages) * 0.9:
            assert ballast.tell() < len(ballast), "the pages never left"
            for _ in range(256):
                ballast.write(b"x" * PAGE)


class Anywhere(unittest.TestCase):
    def test_exactly_the_pages_of_the_items_are_found(self) -> None:
        for name, make in BUFFERS.items():
            with self.subTest(name), _pages.of(buffer := make()) as runs:
                found = {page for run in runs for page in run}
                self.assertEqual(found, pages_of(buffer))

    def test_hints_change_nothing(self) -> None:
        small: list[Any] = [
            b"",
            b"x",
            np.zeros((0, 3)),
            np.float64(1),
            np.array([None, 1]),
        ]
        for buffer in [*small, *(make() for make in BUFFERS.values())]:
            before = as_array(buffer).tobytes()
            farmem.prefetch(buffer)
            farmem.hint(buffer)
            farmem.hint(buffer, write=True)
            self.assertTrue(as_array(buffer).tobytes() == before)

    def test_the_buffer_is_released(self) -> None:
        growing, memory = bytearray(10), mapped()
        farmem.hint(growing)
        farmem.prefetch(memory)
        growing += DATA
        memory.close()
        self.assertRaises(ValueError, farmem.hint, memory)

    def test_other_objects_are_refused(self) -> None:
        for call in (farmem.hint, farmem.prefetch):
            self.assertRaisesRegex(TypeError, "bytes-like.*list", call, [1])

    def test_an_unknown_statistic_is_zero(self) -> None:
        self.assertEqual(farmem.statistic("no_such_thing"), 0)


class Native(unittest.TestCase):
    def test_nothing_is_counted(self) -> None:
        self.assertEqual(farmem.statistic("pages_fetched"), 0)


class Paged(unittest.TestCase):
    def test_a_hint_returns_once_the_buffer_is_local(self) -> None:
        buffers = {name: make() for name, make in BUFFERS.items()}
        for name, buffer in buffers.items():
            with self.subTest(name):
                push_out(pages := pages_of(buffer))
                far, before = far_among(pages), farmem.statistic("pages_fetched")
                farmem.hint(buffer)
                self.assertEqual(far_among(pages), 0)
                self.assertGreaterEqual(farmem.statistic("pages_fetched") - before, far)
                expected = as_array(BUFFERS[name]())
                self.assertTrue(np.array_equal(as_array(buffer), expected))

    def test_a_column_leaves_the_rest_of_its_rows_far(self) -> None:
        rows = matrix()
        others = pages_of(rows) - pages_of(rows[:, 7])
        push_out(pages_of(rows))
        farmem.hint(rows[:, 7])
        self.assertGreater(far_among(others), len(others) * 0.7)

    def test_writes_do_not_trap_after_a_write_hint(self) -> None:
        column = matrix()[:, 7]
        push_out(pages_of(column))
        farmem.hint(column, write=True)
        before = farmem.statistic("faults_write_protect")
        column[:] = 1
        traps = farmem.statistic("faults_write_protect") - before
        self.assertEqual(far_among(pages_of(column)), 0)
        self.assertLess(traps, len(column) / 4)

    def test_prefetched_pages_arrive_untouched(self) -> None:
        pages = pages_of(buffer := bytearray(DATA))
        push_out(pages)
        farmem.prefetch(buffer)
        deadline = time.monotonic() + 30
        while far_among(pages) > len(pages) / 4:
            self.assertLess(time.monotonic(), deadline)
            time.sleep(0.01)
        self.assertTrue(buffer == DATA)

    def test_threads_hint_more_than_fits(self) -> None:
        def check(buffer: bytearray) -> bool:
            farmem.hint(buffer)
            return buffer == DATA * 5

        with ThreadPoolExecutor(4) as pool:
            self.assertTrue(
                all(pool.map(check, [bytearray(DATA) * 5 for _ in range(4)]))
            )
