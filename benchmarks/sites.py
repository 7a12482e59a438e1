"""Ten thousand whole-site histories on virtual time, judged by the five promises alone.

`python -m benchmarks.sites SEED` tells one history's story, and `FIRST LAST` runs a range.
"""

import logging
import multiprocessing
import os
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.site.history import run_history

_IN_MEMORY = "/dev/shm" if os.path.isdir("/dev/shm") else None


def one_history(seed):
    with tempfile.TemporaryDirectory(dir=_IN_MEMORY) as folder:
        return run_history(seed, Path(folder))


def _quietly(seed):
    logging.disable(logging.WARNING)
    try:
        verdict = one_history(seed)
    except Exception as error:
        print(f"sites, seed {seed}: error: {error!r}", flush=True)
        return Counter(failed=1), 0
    for finding in verdict.findings:
        print(f"sites, seed {seed}: {finding}", flush=True)
    return Counter(
        failed=int(bool(verdict.findings)), values=verdict.values, records=verdict.records
    ), verdict.recovery


def main(first=0, last=10_000):
    with multiprocessing.Pool(initializer=os.nice, initargs=(19,)) as pool:
        results = pool.map(_quietly, range(first, last), chunksize=10)
    tally, waits = sum((tally for tally, _ in results), Counter()), sorted(wait for _, wait in results)
    print(
        f"sites: {tally['failed']} of {len(results)} histories broke a promise (target 0); "
        f"{tally['values']} values and {tally['records']} records checked; everything worked again "
        f"after {waits[len(waits) // 2]:.0f} s at the median, and {waits[-1]:.0f} s at worst"
    )
    sys.exit(bool(tally["failed"]))


if __name__ == "__main__":
    if len(sys.argv) == 2:
        told = one_history(int(sys.argv[1]))
        print(*told.story, *told.findings, sep="\n")
    else:
        main(*map(int, sys.argv[1:]))
