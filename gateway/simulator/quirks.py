"""Where the manuals are silent, meters may differ. These choose which meter is simulated."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Quirks:
    filling: bool = False
    """The newest record of a sequence log is the period still under way."""
    several: bool = True
    """A sequence log gives several records a request, if its profile does. Otherwise exception 3."""
    blank_records: bool = True
    """A never-written position of a sequence log reads as zeros. Otherwise exception 2."""
    short_records: bool = False
    """Hawk records lack the differential pressure, as before firmware 4.52."""
    events_move_on: bool = False
    """Each read of the event queue gives the next batch. Otherwise it repeats until acknowledged."""
    exception_127: bool = False
    """An exception's function code is the request's plus 127, not 128."""
    daylight_saving: bool = True
    """A Hawk's 3002. Otherwise its date, time and stamps stay in standard time."""
    first_sequence: int = 1
    """Sequence number of each log's first record. Start near 65535 to see it wrap."""
