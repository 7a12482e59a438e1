import subprocess
import sys

SCRIPT = """
import sys
from gateway.runtime.deferred import defer

defer("urllib.request")
defer("importlib.metadata", "entry_points")
import urllib.request
from importlib.metadata import entry_points

assert not {"email", "http.client", "zipfile"} & set(sys.modules)
assert urllib.request.pathname2url("a b") == "a%20b"
assert "pytest" in entry_points(group="console_scripts").names
from urllib.request import Request

assert Request("http://a.test/b").selector == "/b"
assert sys.modules["importlib.metadata"].__file__
"""


def test_a_deferred_module_is_loaded_only_when_used_and_then_works():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)
