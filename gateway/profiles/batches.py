"""Cutting a queue's reply into its events, whose lengths may differ.

An acknowledgement erases the batch from the meter, so no byte is dropped: what fits no layout is a piece
too, which is stored flagged and is decoded once the profile is put right.
"""

import itertools
from dataclasses import replace

from gateway.profiles.records import STAMP_FIELDS, Codec

_LONGEST_REPLY = 255
_SHORTEST_EVENT = 12


def batch_sizes(codec: Codec) -> frozenset[int]:
    """The lengths that a whole number of events can have."""
    sums = {0}
    for _ in range(_LONGEST_REPLY // min(codec.sizes)):
        sums |= {some + size for some in sums for size in codec.sizes if some + size <= _LONGEST_REPLY}
    return frozenset(sums)


def split_batch(codec: Codec, data: bytes) -> list[bytes]:
    """By the layouts; or, where that leaves fewer events with a sound time stamp, at the stamps."""
    backward = codec.log.order == "reversed"  # The type mask is then an event's last field.
    step = -1 if backward else 1
    stream = data[::step]

    def pieces(starts: list[int]) -> list[bytes]:
        return [stream[a:b][::step] for a, b in itertools.pairwise([*starts, len(stream)])][::step]

    def begins_event(at: int) -> bool:
        return looks_like_batch(codec, stream[at:][::step])

    def size_at(at: int) -> int:
        return codec.layout_for(stream[at:][::step]).size

    by_layout, end = [], 0
    while end < len(stream):
        by_layout.append(end)
        end += size_at(end)
    sound = sum(map(begins_event, by_layout))
    if end == len(stream) and (sound == len(by_layout) or _only_turned_round(codec, pieces(by_layout))):
        return pieces(by_layout)
    by_stamp, at = [], 0
    while at < len(stream):
        by_stamp.append(at)
        usual = at + size_at(at)
        later = itertools.chain([usual], range(at + _SHORTEST_EVENT, len(stream)))
        at = next(
            (n for n in later if n == len(stream) or (n < len(stream) and begins_event(n))), len(stream)
        )
    return pieces(by_stamp if end != len(stream) or sum(map(begins_event, by_stamp)) > sound else by_layout)


def _only_turned_round(codec: Codec, events: list[bytes]) -> bool:
    """With `order` set wrongly, stamps turn up by chance. Events cut there could never be decoded again."""
    other = codec.log.model_copy(update={"order": "forward" if codec.log.order == "reversed" else "reversed"})
    return all(looks_like_batch(replace(codec, log=other), event) for event in events)


def looks_like_batch(codec: Codec, data: bytes) -> bool:
    """Whether it begins with a sound stamp. Bytes out of step make tiny floats, which round to 00:00."""
    layout, parts = codec.layout_for(data), codec.fields_of(data)
    numbers = (layout.by_name[name].number(parts[name]) for name in STAMP_FIELDS if name in parts)
    return codec.local_time(data) is not None and all(number == 0 or number > 1e-3 for number in numbers)
