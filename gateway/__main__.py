"""The program's entry: `wellgate`, or `python -m gateway`."""

import signal
import sys


def main() -> None:
    # Loading takes a moment, in which SIGHUP would end the process. `run` takes it up once it can reload.
    if sys.argv[1:2] == ["run"] and hasattr(signal, "SIGHUP"):
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    from gateway import cli

    cli.main(prog_name="wellgate")


if __name__ == "__main__":
    main()
