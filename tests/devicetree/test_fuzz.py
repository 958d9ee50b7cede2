"""Whatever tree `vregctl import` is given, it prints a file that loads or a clear error.

Each example has its own seed, so a run is repeatable. For a longer run, multiply the number of
examples: VREGD_FUZZ_SCALE=20 pytest -s tests/devicetree/test_fuzz.py
"""

import contextlib
import io
import os
import random
import shutil
from collections import Counter

import pytest

from tests.devicetree import mutations
from tests.devicetree.mutations import Mutant
from tests.devicetree.trees import BOX, Imported, compiled, fixed, pwm, read, select, source
from vregd.cli import main
from vregd.config import loader
from vregd.devicetree import importer, pins
from vregd.devicetree.nodes import BadTree

SCALE = int(os.environ.get("VREGD_FUZZ_SCALE", "1"))
pytestmark = pytest.mark.timeout(60 * SCALE)  # a hang fails the test

CHANGES = {
    "properties": (
        *(Mutant.wrong_type, Mutant.wrong_length, Mutant.extreme_number),
        *(Mutant.missing_property, Mutant.extra_property, Mutant.misplaced_node),
    ),
    "phandles": (Mutant.wrong_phandle, Mutant.circular_phandles),
    "names": (Mutant.hostile_string, Mutant.hostile_node_name, Mutant.hostile_property_name),
}
CHANGES["mixed"] = sum(CHANGES.values(), ())


@pytest.fixture(scope="module")
def blobs():
    return [compiled(BOX), compiled(mutations.OTHER_BINDINGS)]


def outcome(path, seed):
    """Runs the whole command, and returns "loads" or "refused"."""
    fragment, out, err = path.with_name("vregd.dtsi"), io.StringIO(), io.StringIO()
    fragment.unlink(missing_ok=True)
    try:
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            status = main.run(["import", str(path), "--take", "all", "--fragment", str(fragment)])
        config, messages = out.getvalue(), err.getvalue().split("\n")[:-1]
        assert messages and all(line.isprintable() for line in messages)
        if status == 0:
            assert config.isascii() and loader.load_text(config).board
            assert fragment.read_text("ascii")
            return "loads"
        assert (status, config, fragment.exists()) == (1, "", False)
        (message,) = messages
        assert "; " in message, "an error gives its cause, and then what to do"
        assert "no valid configuration" not in message
        return "refused"
    except BaseException as error:
        error.add_note(f"The seed was {seed!r}, and the tree is in {path}")
        raise


def test_the_sample_boards_survive_the_writers_and_have_rails_to_take(blobs, tmp_path):
    """Otherwise the examples below would all stop at the same early error."""
    for number, blob in enumerate(blobs):
        tree = read(blob)
        nodes = [(node.path, node.properties) for node in tree.nodes]
        assert [(n.path, n.properties) for n in read(mutations.as_blob(tree.root)).nodes] == nodes
        mutations.as_directory(tree.root, tmp_path / str(number))
        assert outcome(tmp_path / str(number), None) == "loads"
    assert list(Imported(text=mutations.OTHER_BINDINGS).left) == ["pm8150-rpmh_ldo1"]


def test_a_damaged_blob_is_imported_or_refused_cleanly(blobs, tmp_path):
    path, outcomes = tmp_path / "board.dtb", Counter()
    for seed in range(200 * SCALE):
        chance = random.Random(seed)
        path.write_bytes(mutations.damage_bytes(chance, chance.choice(blobs)))
        outcomes[outcome(path, seed)] += 1
    print(dict(outcomes))
    assert outcomes.keys() == {"loads", "refused"}


@pytest.mark.parametrize("kind", CHANGES)
@pytest.mark.parametrize(("route", "examples"), [("blob", 30), ("directory", 10)])
def test_a_tree_with_wrong_content_is_imported_or_refused_cleanly(
    blobs, tmp_path, kind, route, examples
):
    path, outcomes, trees = tmp_path / "board", Counter(), [read(blob) for blob in blobs]
    for number in range(examples * SCALE):
        chance = random.Random(seed := f"{kind} {route} {number}")
        mutant = Mutant(chance, chance.choice(trees))
        for _ in range(chance.choice((1, 2, 4, 8))):
            chance.choice(CHANGES[kind])(mutant)
        if route == "blob":
            path.write_bytes(mutations.as_blob(mutant.root))
        else:
            shutil.rmtree(path, ignore_errors=True)
            mutations.as_directory(mutant.root, path)
        outcomes[outcome(path, seed)] += 1
    print(dict(outcomes))
    assert outcomes["loads"]


def test_a_malformed_suspend_voltage_leaves_its_regulator_to_the_kernel():
    board = Imported(pwm("a", "regulator-state-mem { regulator-suspend-microvolt; };"))
    assert board.left == {
        "a": "regulator-suspend-microvolt of /a/regulator-state-mem is not one number"
    }


def test_a_kernel_rail_with_no_name_and_an_overlong_path_is_refused_by_its_node():
    with pytest.raises(BadTree, match=r"/x+ is longer than 255 .*; give .* regulator-name"):
        Imported(f"{'x' * 255} {{ regulator-always-on; }};")


def test_more_states_than_a_rail_can_have_leave_it_to_the_kernel():
    states = " ".join(f"{1_000_000 + number} {number}" for number in range(1000))
    board = Imported(select("a"), f"&a {{ states = <{states}>; }};")
    assert board.left == {"a": "it has more than 256 states"}


def test_thousands_of_select_lines_do_not_hang_the_import():
    tree = read(compiled(source(select("a"))))
    tree.root.children["a"].properties["gpios"] *= 20_000
    tree.root.children["gpio@100"].properties["gpio-line-names"] = b"a\0" * 500_000
    assert [*importer.convert(tree, ["all"]).left.values()] == ["it has more than 8 select lines"]


def test_a_pin_state_that_is_listed_thousands_of_times_is_read_once():
    pin = 'p { compatible = "x"; s: s { }; };'
    tree = read(compiled(source(pin, fixed("a", 'pinctrl-names = "default"; pinctrl-0 = <&s>;'))))
    (node := tree.root.children["a"]).properties["pinctrl-0"] *= 20_000
    assert [state.path for state in pins.default_states(tree, node)] == ["/p/s"]
