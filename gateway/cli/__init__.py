"""The `wellgate` command. Each subcommand is a module of its own, imported only when it is called.

Exit status: 0 done, 1 a meter or the gateway did not do it, 2 a mistake in a file or an argument.
"""

import importlib
from typing import Any

import click

from gateway.inputs.errors import InputError
from gateway.version import __version__
from gateway.wire.errors import LineError

_COMMANDS = (
    "run",
    "demo",
    "check",
    "probe",
    "map",
    "read",
    "write",
    "set-clock",
    "set-composition",
    "point-type",
    "peek",
    "export",
    "report",
    "resend",
    "redecode",
    "simulate",
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = importlib.import_module(f"{__name__}.{cmd_name.replace('-', '_')}")
        commands = (value for value in vars(module).values() if isinstance(value, click.Command))
        return next(command for command in commands if command.name == cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Each command's whole first paragraph, wrapped, where click would cut it at the line's end."""
        commands = filter(None, (self.get_command(ctx, name) for name in _COMMANDS))
        rows = [(each.name or "", " ".join((each.help or "").split("\n\n")[0].split())) for each in commands]
        with formatter.section("Commands"):
            formatter.write_dl(rows)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            click.echo(str(error), err=True)
            ctx.exit(2)
        except LineError as error:
            raise click.ClickException(str(error)) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="wellgate")
def main() -> None:
    """Totalflow, Enron and Hawk flow computers as standard Modbus TCP and MQTT."""
