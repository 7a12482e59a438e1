import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.config.line import LineSettings
from gateway.field.meter.blocks import Block
from gateway.field.meter.planner import Costs, Rules, plan
from gateway.profiles.addressing import Addressing
from gateway.profiles.loader import load_profile

PROFILE = load_profile("totalflow-6400")
COSTS = Costs.of(LineSettings(name="l", port="p"))


def planned(registers, max_bytes=250, cuts=(), rp16=0):
    rules = Rules(Addressing(PROFILE.dialect, rp16), max_bytes, frozenset(cuts))
    return plan(frozenset(map(PROFILE.find, registers)), rules, COSTS)


def spans(blocks):
    return sorted((block.registers[0], block.registers[-1]) for block in blocks)


def test_a_gap_is_read_across_only_when_that_is_quicker():
    assert spans(planned([7001, 7008])) == [(7001, 7008)]
    assert spans(planned([7001, 7014])) == [(7001, 7001), (7014, 7014)]


def test_no_read_crosses_a_cut_or_a_bank():
    assert spans(planned([7001, 7003, 5020], cuts=[7002])) == [(5020, 5020), (7001, 7001), (7003, 7003)]


@pytest.mark.parametrize(("max_bytes", "rp16", "reads"), [(250, 0, 4), (122, 0, 7), (250, 1, 4)])
def test_every_read_is_within_the_dialects_limit(max_bytes, rp16, reads):
    blocks = planned(range(7001, 7199), max_bytes, rp16=rp16)
    assert len(blocks) == reads
    assert max(block.size for block in blocks) <= max_bytes


def test_reads_of_equal_length_are_kept_apart():
    sizes = [block.size for block in planned([7001, 7002, 7050, 7051, 7052, 7100, 7150])]
    assert all(one != other for one, other in itertools.pairwise([*sizes, sizes[0]]))


@given(st.sets(st.integers(7001, 7070), min_size=1, max_size=8), st.sampled_from([20, 122, 250]))
def test_no_other_split_is_quicker(registers, max_bytes):
    points = [PROFILE.find(register) for register in sorted(registers)]
    times = []
    for breaks in itertools.product([False, True], repeat=len(points) - 1):
        edges = [0, *itertools.compress(itertools.count(1), breaks), len(points)]
        sizes = [Block(Addressing(PROFILE.dialect), points[a:b]).size for a, b in itertools.pairwise(edges)]
        if max(sizes) <= max_bytes:
            times.append(sum(map(COSTS.read, sizes)))
    blocks = planned(registers, max_bytes)
    assert sorted(point.register for block in blocks for point in block.points) == sorted(registers)
    assert sum(COSTS.read(block.size) for block in blocks) == pytest.approx(min(times))
