"""The program's entry: `wellgate`, or `python -m gateway`."""

import gc
import os
import signal
import sys

from gateway.runtime.deferred import defer


def main() -> None:
    # Loading takes a moment, in which SIGHUP would end the process. `run` takes it up once it can reload.
    if sys.argv[1:2] == ["run"] and hasattr(signal, "SIGHUP"):
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    # Looking for pydantic's plugins reads every installed package's metadata, and none is wanted.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
    gc.disable()  # Imports make no garbage, so looking for it would only slow the start.
    from gateway import cli

    if sys.argv[1:2] == ["run"]:
        # 2 MiB, which paho wants only for proxies, and pydantic only for its plugins.
        defer("urllib.request")
        defer("importlib.metadata", "entry_points")
        import gateway.cli.run  # noqa: F401
    gc.freeze()
    gc.enable()
    cli.main(prog_name="wellgate")


if __name__ == "__main__":
    main()
