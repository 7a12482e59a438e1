"""A disk with no room on it."""

import resource
from contextlib import contextmanager


@contextmanager
def disk_full():
    """Every write to a file fails, in this whole process."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
