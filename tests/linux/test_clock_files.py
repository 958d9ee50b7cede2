"""cpufreq and devfreq, in a directory that stands for sysfs."""

import errno
import fcntl

import pytest

from vregd.errors import IO, Unavailable
from vregd.hardware import ClockSpec, ClockState
from vregd.linux import clock, probe_sysfs
from vregd.linux.process import Taken

MHZ = 1_000_000
CPU, GPU = ClockSpec("cpufreq", "policy0"), ClockSpec("devfreq", "gpu")


@pytest.fixture(autouse=True)
def devices(tree, monkeypatch):
    for kind, interface in clock.INTERFACES.items():
        monkeypatch.setitem(clock.INTERFACES, kind, interface._replace(root=f"{tree.root}/{kind}"))
    tree.add(
        "cpufreq/policy0",
        scaling_max_freq=1_800_000,
        scaling_cur_freq=1_000_000,
        scaling_available_frequencies="1800000 1398000 1000000 ",
    )
    tree.add(
        "devfreq/gpu",
        max_freq=799_999_999,
        cur_freq=400 * MHZ,
        available_frequencies="400000000 666666666 799999999",
    )


@pytest.mark.parametrize(
    ("spec", "hertz", "written"),
    [
        (CPU, 1398 * MHZ, "scaling_max_freq=1398000"),
        (CPU, 1799 * MHZ, "scaling_max_freq=1398000"),
        (CPU, 600 * MHZ, "scaling_max_freq=1000000"),
        (GPU, 500 * MHZ, "max_freq=400000000"),
        (GPU, 666_666_666, "max_freq=666666000"),
        (GPU, 800 * MHZ, "max_freq=799999999"),
    ],
)
def test_a_ceiling_leaves_the_kernel_nothing_to_round_up(tree, spec, hertz, written):
    clock.Clock(spec).set_ceiling(hertz)
    assert tree.written == [written]


@pytest.mark.parametrize(
    ("shown", "reachable"),
    [(666_666_000, 666_666_666), (666_667_000, 799_999_999), (400 * MHZ, 400 * MHZ)],
)
def test_a_ceiling_reads_as_the_highest_frequency_that_it_lets_through(tree, shown, reachable):
    tree.add("devfreq/gpu", max_freq=shown)
    assert clock.Clock(GPU).read().ceiling == reachable


@pytest.mark.parametrize(
    ("measured", "megahertz"),
    [(None, 1000), ("<unknown>", 1000), (1_398_000, 1398), (1_000_001, 1000), (1_100_000, 1100)],
)
def test_the_hardware_is_believed_where_it_says_more(tree, measured, megahertz):
    if measured:
        tree.add("cpufreq/policy0", cpuinfo_cur_freq=measured)
    assert clock.Clock(CPU).read() == ClockState(1800 * MHZ, megahertz * MHZ)


def test_a_policy_without_a_table_gets_the_ceiling_as_it_is(tree):
    (tree.root / "cpufreq/policy0/scaling_available_frequencies").unlink()
    clock.Clock(CPU).set_ceiling(1234 * MHZ)
    assert tree.written == ["scaling_max_freq=1234000"]


@pytest.mark.parametrize(
    ("code", "error", "words"),
    [
        (errno.EBUSY, Unavailable, "offline; bring one online"),
        (errno.ENODEV, Unavailable, "has been removed"),
        (errno.EIO, IO, "policy0/scaling_max_freq: Input/output error"),
    ],
)
def test_a_failure_is_explained_and_passes(tree, code, error, words):
    policy, tree.errors["scaling_max_freq"] = clock.Clock(CPU), code
    with pytest.raises(error, match=words):
        policy.set_ceiling(1500 * MHZ)
    tree.errors.clear()
    policy.set_ceiling(1500 * MHZ)
    assert tree.written == ["scaling_max_freq=1398000"]


def test_a_reloaded_driver_costs_no_call(tree):
    policy = clock.Clock(CPU)
    policy.read()
    (tree.root / "cpufreq/policy0/scaling_max_freq").rename(tree.root / "stale")
    tree.errors["stale"] = errno.ENODEV
    tree.add("cpufreq/policy0", scaling_max_freq=1_800_000)
    policy.set_ceiling(1000 * MHZ)
    assert tree.written == ["scaling_max_freq=1000000"]


@pytest.mark.parametrize("name", ["policy4", "../devfreq/gpu"])
def test_an_unknown_policy_lists_the_others(name):
    with pytest.raises(Unavailable, match="choose from policy0"):
        clock.Clock(ClockSpec("cpufreq", name)).read()


def test_only_a_program_that_may_write_the_ceiling_keeps_the_daemon_out(tree):
    with open(tree.root / "cpufreq/policy0/scaling_max_freq") as reader:
        fcntl.flock(reader, fcntl.LOCK_EX)
        fcntl.lockf(reader, fcntl.LOCK_SH)
        clock.Clock(CPU).claim()
    first = clock.Clock(CPU)
    first.claim()
    with pytest.raises(Taken, match="another vregd"):
        clock.Clock(CPU).claim()


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ([400, 600, 900], []),
        ([800, 1000], ["cannot go below 800 MHz"]),
        ([600, 1000, 1200], ["offers 1200 MHz"]),
    ],
)
def test_the_probe_warns_only_of_frequencies_that_no_point_covers(table, words):
    found = list(probe_sysfs.disagreements([600 * MHZ, 1000 * MHZ], [n * MHZ for n in table]))
    assert len(found) == len(words) and all(map(str.__contains__, found, words))


def test_a_policy_that_lacks_the_named_cpu_is_never_written(tree):
    tree.add("cpufreq/policy4", scaling_max_freq=1_800_000)
    for number in (0, 4):
        device = tree.add(f"cpu{number}")
        (device / "cpufreq").symlink_to(f"../cpufreq/policy{number}")
        (device / "of_node").symlink_to(tree.add(f"cpus/cpu@{number}"))

    def lower(node):
        spec = CPU._replace(cpu=f"{tree.root}/cpus/{node}")
        clock.CpuCheckedClock(clock.Clock(CPU), spec).set_ceiling(1000 * MHZ)

    for node, fix in (("cpu@4", 'write cpufreq = "policy4"'), ("cpu@9", "check cpu")):
        with pytest.raises(Unavailable, match=f"is no CPU of cpufreq policy0; {fix}"):
            lower(node)
    assert tree.written == []
    lower("cpu@0")
    assert tree.written == ["scaling_max_freq=1000000"]
