import gc
import logging
import os

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("quick")


def pytest_collection_finish():
    """What has been collected lasts for the whole run, so the garbage collector need not go through it."""
    gc.freeze()


def pytest_sessionfinish(session):
    """CI installs every outside program, so there a skip is a failure."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("WELLGATE_NO_SKIPS") and reporter.stats.get("skipped"):
        reporter.write_line("\nWELLGATE_NO_SKIPS is set, and tests were skipped", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(autouse=True)
def _log_levels():
    """A command that is run in this process sets them, and later tests read the log."""
    yield
    for name in ("wellgate", "gateway"):
        logging.getLogger(name).setLevel(logging.NOTSET)
