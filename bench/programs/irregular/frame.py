"""Makes a data frame of this many rows, takes a sample, and joins and groups it by key."""

import sys

import numpy as np

count = int(sys.argv[1])
random = np.random.default_rng(1)
keys = np.cumsum(random.integers(1, 9, count))
columns = [random.integers(0, 1000, count) for _ in range(3)]
sample = random.integers(0, count, count // 100)
print([int(column.take(sample).sum()) for column in columns])
rows = np.searchsorted(keys, random.integers(0, keys[-1], count // 200))
print(np.bincount(columns[0][rows] % 8, weights=columns[1][rows]))
