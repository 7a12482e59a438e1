"""`python -m benchmarks [NAME...]`: every benchmark, or those named. Linux only.

Each runs in a process of its own. Those that take times have the machine to themselves, one after another.
Those that only count then run side by side.
"""

import os
import platform
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

TIMED = ("wire", "backfill", "sharing", "server", "footprint", "scale", "history", "month_end", "fleet")
COUNTED = ("data_plan", "week", "flash", "fuzz", "faults", "sites")


def finishes(name):
    began = time.monotonic()
    status = subprocess.run([sys.executable, "-u", "-m", f"benchmarks.{name}"]).returncode
    print(f"{name}: {'FAILED after' if status else 'took'} {time.monotonic() - began:.0f} s", flush=True)
    return not status


names = sys.argv[1:] or TIMED + COUNTED
if unknown := set(names) - {*TIMED, *COUNTED}:
    sys.exit(f"unknown benchmark {', '.join(sorted(unknown))}; use any of: {', '.join(TIMED + COUNTED)}")
print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores", flush=True)
results = [finishes(name) for name in names if name in TIMED]
with ThreadPoolExecutor(len(COUNTED)) as pool:
    results += pool.map(finishes, [name for name in names if name in COUNTED])
sys.exit(not all(results))
