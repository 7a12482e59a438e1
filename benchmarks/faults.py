"""A million faulted transactions on virtual time: is any wrong value or record ever shown as good?

Seeded runs alternate RTU and ASCII and vary the rate of every fault. Two Totalflows give values that tell
where and when they were read, through reads of equal length. They and an Enron meter keep logging, and at
the end of each run the store must hold exactly what they logged.
"""

import logging
import multiprocessing
import os
import sys
import tempfile
from collections import Counter
from pathlib import Path

from gateway.wire.framing import Framing
from tests.support.faulted import faulted_run
from tests.support.virtual import run_virtual

EACH_RUN = 10_000


def one_run(seed):
    logging.disable(logging.WARNING)
    framing, chance = list(Framing)[seed % 2], (0.02, 0.05, 0.1)[seed % 3]
    with tempfile.TemporaryDirectory() as folder:
        tally, wrong = run_virtual(faulted_run(Path(folder), seed, framing, chance, EACH_RUN))
    for each in wrong:
        print(f"faults, seed {seed}: WRONG {each}", flush=True)
    return tally + Counter({"wrong": len(wrong)})


def main(total=1_000_000):
    with multiprocessing.Pool(initializer=os.nice, initargs=(19,)) as pool:
        tally = sum(pool.map(one_run, range(total // EACH_RUN), chunksize=1), Counter())
    print(
        f"faults: {tally['faulted']} of {tally['transactions']} transactions faulted; "
        f"{tally['values']} values and {tally['records']} records checked; {tally['wrong']} wrong (target 0)"
    )
    sys.exit(bool(tally["wrong"]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
