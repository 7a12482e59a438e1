"""Choosing among a model's firmwares for the probe's report."""

from functools import partial

from gateway.field.meter.firmware import Family, find_firmware, listed
from gateway.field.probe.channel import ProbeChannel
from gateway.field.probe.report import MeterReport
from gateway.profiles.addressing import Addressing
from gateway.profiles.profile import Profile


async def choose_firmware(
    channel: ProbeChannel, base: Profile, addressing: Addressing, report: MeterReport
) -> Profile:
    members = {profile.name: profile for profile in channel.profiles if base.folders[-1] in profile.folders}
    firmware = await find_firmware(partial(channel.raw, addressing), Family.of(members.values()))
    if firmware is None:
        return base
    report.profile = best = members[firmware.best]
    report.evidence.append(f"firmware {best.name}: {firmware.evidence}")
    others = " or ".join(name for name in firmware.family.has if name != best.name)
    if firmware.lenient:
        reason = (
            "it answers even registers that no firmware has, so only those that are not zero were counted"
        )
    elif misses := firmware.misses(best.name):
        reason = f"registers {listed(misses)} do not fit {best.name}"
    else:
        return best
    report.unsure.append(f"{reason}. It could be {others}: check its software part number")
    return best
