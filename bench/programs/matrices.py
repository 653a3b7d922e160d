"""Multiplies two square matrices with this many entries each, and prints a digest."""

import math
import sys

import numpy as np

side = math.isqrt(int(sys.argv[1]))
a = np.random.default_rng(1).integers(0, 9, (side, side)).astype("f8")
b = a.T.copy()
c = a @ b
print(int(c.sum()), int((c + a * b).max()))
