"""Builds a dict of this many strings, looks some up at random, and walks them all."""

import random
import sys

count = int(sys.argv[1])
strings = {key: str(key) * 20 for key in range(count)}
keys = random.Random(1)
print(sum(len(strings[keys.randrange(count)]) for _ in range(count // 25)))
print(sum(map(len, strings.values())))
