"""Faults at marked lines: in a method, a generator, a callback from C, threads and a child."""

import os
import sys
import threading
from collections.abc import Iterator

PAGES = 6000
VISITS = 400
table = bytearray(b"x") * (PAGES * 4096)


def offsets(seed: int) -> Iterator[int]:
    for _ in range(VISITS):
        seed = (seed * 1103515245 + 12345) % 2**31
        yield (seed >> 8) % PAGES * 4096


class Größe:
    def __init__(self) -> None:
        self.total = 0
        for at in offsets(1):
            self.total += table[at]  # site: method


def values() -> Iterator[int]:
    for at in offsets(2):
        yield table[at]  # site: generator


def 键(at: int) -> int:
    return table[at]  # site: callback


def descend(depth: int, seed: int) -> int:
    if depth > 0:
        return descend(depth - 1, seed)
    total = 0
    for at in offsets(seed):
        total += max(
            0,
            table[at],  # site: nested
        )
    return total


def main() -> None:
    Größe()
    sum(values())
    sorted(offsets(3), key=键)
    descend(400, 4)
    threads = [threading.Thread(target=descend, args=(2, seed)) for seed in (5, 6)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    sys.stdout.flush()
    if os.fork() == 0:
        descend(1, 7)
        os._exit(0)
    os.wait()


main()
