"""`python -m benchmarks [NAME...]`: every benchmark, or those named. Linux only."""

import importlib
import os
import platform
import sys

NAMES = (
    "wire",
    "sharing",
    "server",
    "footprint",
    "scale",
    "week",
    "backfill",
    "data_plan",
    "fleet",
    "history",
    "month_end",
    "flash",
    "faults",
    "sites",
)

names = sys.argv[1:] or NAMES
if unknown := set(names) - set(NAMES):
    sys.exit(f"unknown benchmark {', '.join(sorted(unknown))}; use any of: {', '.join(NAMES)}")
print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
for name in names:
    importlib.import_module(f"benchmarks.{name}").main()
    sys.stdout.flush()
