"""Four forked workers that each read their parent's array, beside one of their own."""

import multiprocessing

import numpy

WORKERS = 4
INHERITED = numpy.arange(20_000_000)
IN_STEP = multiprocessing.Barrier(WORKERS)


def add_up(worker: int) -> int:
    private = numpy.arange(12_000_000) * worker
    sums = []
    for _ in range(3):
        sums += [private.sum(), INHERITED[worker::8].sum()]
        IN_STEP.wait()
    return sum(map(int, sums))


with multiprocessing.get_context("fork").Pool(WORKERS) as pool:
    print(sum(pool.map(add_up, range(WORKERS), chunksize=1)))
