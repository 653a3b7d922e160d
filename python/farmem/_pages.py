"""Which pages hold the items of a buffer. It never reads them."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product

PAGE_BYTES = 4096
# Accepts any layout, read-only too, and asks for no format: numpy has none for dates.
PYBUF_STRIDES = 0x18


class View(ctypes.Structure):
    """`Py_buffer`, which is part of Python's stable ABI."""

    _fields_ = (
        ("buf", ctypes.c_size_t),
        ("obj", ctypes.c_void_p),
        ("len", ctypes.c_ssize_t),
        ("itemsize", ctypes.c_ssize_t),
        ("readonly", ctypes.c_int),
        ("ndim", ctypes.c_int),
        ("format", ctypes.c_void_p),
        ("shape", ctypes.POINTER(ctypes.c_ssize_t)),
        ("strides", ctypes.POINTER(ctypes.c_ssize_t)),
        ("suboffsets", ctypes.c_void_p),
        ("internal", ctypes.c_void_p),
    )


get_buffer = ctypes.PYFUNCTYPE(
    ctypes.c_int, ctypes.py_object, ctypes.POINTER(View), ctypes.c_int
)(("PyObject_GetBuffer", ctypes.pythonapi))
release_buffer = ctypes.PYFUNCTYPE(None, ctypes.POINTER(View))(
    ("PyBuffer_Release", ctypes.pythonapi)
)


@contextmanager
def of(buffer: object) -> Iterator[Iterator[range]]:
    """Keeps the buffer in place, and gives runs of the addresses of its pages."""
    view = View()
    get_buffer(buffer, view, PYBUF_STRIDES)
    try:
        yield runs(view)
    finally:
        release_buffer(view)


def runs(view: View) -> Iterator[range]:
    if view.len == 0:
        return
    start, extent = view.buf, view.itemsize if view.strides else view.len
    offsets = []
    axes = [(view.strides[i], view.shape[i]) for i in range(view.ndim) if view.strides]
    for stride, count in sorted(axes, key=lambda axis: abs(axis[0])):
        start += min(stride, 0) * (count - 1)
        step = abs(stride)
        # Gaps of less than a page skip no page, so such an axis only lengthens the run.
        if step - extent < PAGE_BYTES:
            extent += step * (count - 1)
        else:
            offsets.append(range(0, step * count, step))
    for offset in product(*reversed(offsets)):
        first = start + sum(offset)
        yield range(first - first % PAGE_BYTES, first + extent, PAGE_BYTES)
