"""numpy_kernels.py WORKLOAD SIZE SEED: 3PO's numpy workloads. Prints a digest of the result."""

import sys

import numpy as np


def main(name: str, size: int, seed: int) -> None:
    data = np.random.default_rng(seed)
    if name == "np_matmul":
        print((data.random((size, size)) @ data.random((size, size))).sum())
    elif name == "np_fft":
        print(np.fft.fft(data.random(size)).sum())
    else:
        sys.exit(f"no workload is called {name}")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
