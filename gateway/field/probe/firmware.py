"""Choosing among a model's firmwares for the probe's report."""

from functools import partial

from gateway.field.meter.firmware import find_firmware, listed
from gateway.field.probe.channel import ProbeChannel
from gateway.field.probe.report import MeterReport
from gateway.profiles.addressing import Addressing
from gateway.profiles.profile import Profile


async def choose_firmware(
    channel: ProbeChannel, base: Profile, addressing: Addressing, report: MeterReport
) -> Profile:
    firmware = await find_firmware(partial(channel.raw, addressing), channel.profiles, base)
    if firmware is None:
        return base
    report.profile = best = firmware.best
    report.evidence.append(f"firmware {best.name}: {firmware.evidence}")
    others = " or ".join(profile.name for profile in firmware.family if profile is not best)
    if firmware.lenient:
        reason = (
            "it answers even registers that no firmware has, so only those that are not zero were counted"
        )
    elif misses := firmware.misses(best):
        reason = f"registers {listed(misses)} do not fit {best.name}"
    else:
        return best
    report.unsure.append(f"{reason}. It could be {others}: check its software part number")
    return best
