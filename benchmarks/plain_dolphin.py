"""Prints the seconds that dolphin's simulator takes for a stack. It runs in the environment that `make judges` builds."""

import sys
import time

import numpy as np
from dolphin.phase_link import simulate

dates, side = map(int, sys.argv[1:])
days = 12 * np.arange(dates)
coherence = (0.6 * np.exp(-abs(days[:, None] - days) / 40) + 0.3).astype(np.complex64)
np.fill_diagonal(coherence, 1)
simulate.make_noisy_samples(coherence, np.zeros((dates, 4, 4)))  # compiling is not run time
start = time.perf_counter()
simulate.make_noisy_samples(coherence, np.zeros((dates, side, side)))
print(time.perf_counter() - start)
