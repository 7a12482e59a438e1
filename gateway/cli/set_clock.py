"""`wellgate set-clock`: set one meter's clock from this computer's."""

import time
from datetime import datetime, timedelta

import click

from gateway.cli.changing import change, who, yes_option
from gateway.cli.target import Target, target_options
from gateway.field.line.arbiter import Priority
from gateway.field.writes.sender import Sender
from gateway.inputs.errors import InputError
from gateway.profiles import clocks
from gateway.profiles.writing import Changes

_MARGIN = timedelta(seconds=10)
"""Kept clear of a meter's limit on going back: its clock runs on while the write is on its way."""


@click.command("set-clock")
@target_options
@click.option("--partly", is_flag=True, help="Go back as far as the meter allows, when that is not enough.")
@yes_option
def set_clock(target: Target, partly: bool, yes: bool) -> None:
    """Set one meter's clock from this computer's, in the device's time zone."""
    setter = _Setter(target, partly)
    change(target, setter.propose, setter.carry_out, yes=yes)


class _Setter:
    def __init__(self, target: Target, partly: bool) -> None:
        self._device = device = target.device
        self._partly = partly
        self._saving: Changes = {}
        try:
            self._points = clocks.setting_points(device.profile, device.dialect)
        except ValueError as error:
            raise InputError(str(error)) from None
        if not target.zone_known:
            raise click.UsageError(
                "add --timezone with the zone of the meter's clock, such as America/Chicago"
            )

    async def propose(self, sender: Sender) -> None:
        shown = await self._shown(sender)
        wanted = self._wanted(shown)
        click.echo(f"old  {self._described(shown)}\nnew  {wanted} ({self._device.zone})")
        limit = self._device.dialect.clock_back_limit
        if shown and limit is not None:
            if (shown - wanted).total_seconds() > limit:
                click.echo("--partly goes back as far as the meter allows", err=True)
            elif shown > wanted + _MARGIN:
                click.echo(f"note: this meter takes no samples until its clock is back at {shown}")
        await sender.check(who(), self._changes(wanted))

    async def carry_out(self, sender: Sender, _: None) -> None:
        """The time is taken afresh: the question may have stood for a while."""
        await sender.write(who(), self._changes(self._wanted(await self._shown(sender))))
        click.echo(f"confirmed by the meter, which now shows {self._described(await self._shown(sender))}")

    async def _shown(self, sender: Sender) -> datetime | None:
        meter, device = sender.meter, self._device
        self._saving = await meter.read(clocks.saving_points(device.profile, device.dialect), Priority.LIVE)
        return clocks.shown(await meter.read(self._points, Priority.LIVE))

    def _now(self) -> datetime:
        device = self._device
        return clocks.local_now(self._points, device.zone, time.time(), self._saving, device.dialect)

    def _wanted(self, shown: datetime | None) -> datetime:
        limit = self._device.dialect.clock_back_limit
        if self._partly and shown and limit is not None:
            return max(self._now(), shown - max(timedelta(seconds=limit) - _MARGIN, timedelta()))
        return self._now()

    def _changes(self, wanted: datetime) -> Changes:
        try:
            return clocks.pack_clock(self._points, wanted)
        except ValueError as error:
            raise click.ClickException(str(error)) from None

    def _described(self, shown: datetime | None) -> str:
        if shown is None:
            return "no possible time"
        ahead = round((shown - self._now()).total_seconds())
        return f"{shown} ({abs(ahead)} s {'behind' if ahead < 0 else 'ahead'})"
