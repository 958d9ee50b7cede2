"""The Buildroot package and the Yocto recipe, as far as they can be tried without those trees."""

import ast
import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest

from tests.support.boards import ROOT
from vregd import __version__

(RECIPE_FILE,) = ROOT.glob("packaging/yocto/recipes-bsp/vregd/vregd_*.bb")
RECIPE = RECIPE_FILE.read_text().replace("\\\n", "")
BUILDROOT = ROOT / "packaging/buildroot"

#: The python3-* package of each module that the daemon may import. Look a new module up in
#: python3-manifest.json of each supported series, and in the options of Buildroot's python3.
YOCTO_PACKAGES = {
    "asyncio": "asyncio",
    "core": """__future__ abc argparse array bisect codecs collections contextlib copy dataclasses
        enum errno functools grp heapq importlib inspect io itertools math operator os pathlib pwd
        re select shutil signal stat struct subprocess sys textwrap threading time types typing
        unicodedata urllib warnings weakref zlib""",
    "datetime": "datetime",
    "dbus-fast": "dbus_fast",
    "difflib": "difflib",
    "fcntl": "fcntl",
    "html": "html",
    "io": "socket tempfile termios",
    "json": "json",
    "logging": "logging",
    "numbers": "contextvars decimal fractions",
    "pyudev": "pyudev",
    "resource": "resource",
    "shell": "glob shlex",
    "smbus2": "smbus2",
    "systemd": "systemd",
    "threading": "queue",
    "tomli": "tomli",
    "xml": "xml",
}
BUILDROOT_OPTIONS = {
    "unicodedata": "PYTHON3_UNICODEDATA",
    "xml": "PYTHON3_PYEXPAT",
    "zlib": "PYTHON3_ZLIB",
}

#: The scripts that each package manager runs, in order, with their arguments.
UPGRADES = {
    "ipk": ["prerm upgrade 2", "postrm upgrade 2", "postinst configure"],
    "deb": ["prerm upgrade 2", "postrm upgrade 2", "postinst configure 1"],
    "deb, old scripts fail": [
        "prerm failed-upgrade 1",
        "postrm failed-upgrade 1",
        "postinst configure 1",
    ],
    "rpm": ["postinst 2", "prerm 1", "postrm 1"],
}
REMOVALS = {"ipk, deb": ["prerm remove", "postrm remove"], "rpm": ["prerm 0", "postrm 0"]}


def variable(name):
    return " ".join(re.findall(rf'^{re.escape(name)} \+?= "(.*)"$', RECIPE, re.M))


def function(name):
    found = re.search(rf"^{re.escape(name)}\(\) {{\n(.*?)^}}$", RECIPE, re.M | re.S)
    return found and found[1]


def imported():
    """With xml, which dbus-fast needs. Only `vregctl import` needs libfdt, and can do without."""
    modules = {"xml"}
    for file in ROOT.glob("daemon/vregd/**/*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                modules.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module)
    return {module.partition(".")[0] for module in modules} - {"vregd", "libfdt"}


def class_scripts(init):
    """What oe-core's classes append to the recipe's scripts, reduced to the calls that matter."""
    if init == "systemd":
        units = variable("SYSTEMD_SERVICE:${PN}")
        return {
            "postinst": f"systemctl enable {units}; systemctl restart {units}",
            "prerm": f"systemctl stop {units}; systemctl disable {units}",
            "postrm": "",
        }
    return {
        "postinst": function("updatercd_postinst") or "update-rc.d -s vregd defaults",
        "prerm": "vregd stop",
        "postrm": "update-rc.d -f vregd remove",
    }


@pytest.fixture
def run_scripts(tmp_path):
    def run(init, steps, *, running=True, image=""):
        calls = tmp_path / "calls"
        calls.touch()
        for name in ("systemctl", "udevadm", "update-rc.d", "vregd"):
            status = f'[ "$1" != status ] || exit {0 if running else 3}'
            record = f'echo {name} "$@" >> {shlex.quote(str(calls))}'
            (tmp_path / name).write_text(f"#!/bin/sh\n{status}\n{record}\n")
            (tmp_path / name).chmod(0o755)
        for step in steps:
            name, *arguments = step.split()
            script = (function(f"pkg_{name}:${{PN}}") or "") + class_scripts(init)[name]
            script = script.replace("${INIT_D_DIR}/", "").replace("/run/systemd", "absent")
            script = re.sub(r"\${(INITSCRIPT_\w+)}", lambda match: variable(match[1]), script)
            subprocess.run(
                ["/bin/sh", "-ec", script, name, *arguments],
                env={"PATH": str(tmp_path), "D": image},
                cwd=tmp_path,
                check=True,
            )
        return [call for call in calls.read_text().splitlines() if not call.startswith("udevadm")]

    return run


@pytest.mark.parametrize("manager", UPGRADES)
def test_an_upgrade_under_systemd_restarts_the_daemon_and_nothing_else(run_scripts, manager):
    assert run_scripts("systemd", UPGRADES[manager]) == [
        "systemctl enable vregd.service",
        "systemctl restart vregd.service",
    ]
    assert "\nAlso=vregd-sleep.service\n" in (ROOT / "systemd/vregd.service.in").read_text()


@pytest.mark.parametrize("manager", UPGRADES)
def test_an_upgrade_without_systemd_leaves_the_daemon_running(run_scripts, manager):
    assert run_scripts("sysv", UPGRADES[manager]) == ["update-rc.d vregd defaults 21 19"]


def test_a_first_install_without_systemd_starts_the_daemon(run_scripts):
    assert run_scripts("sysv", ["postinst configure"], running=False)[-1] == "vregd start"


def test_making_an_image_starts_nothing(run_scripts):
    calls = run_scripts("sysv", ["postinst configure"], running=False, image="/image")
    assert calls == ["update-rc.d -r /image vregd defaults 21 19"]


@pytest.mark.parametrize("manager", REMOVALS)
@pytest.mark.parametrize(
    ("init", "calls"),
    [
        ("systemd", ["systemctl stop vregd.service", "systemctl disable vregd.service"]),
        ("sysv", ["vregd stop", "update-rc.d -f vregd remove"]),
    ],
    ids=["systemd", "sysv"],
)
def test_a_removal_stops_and_disables(run_scripts, manager, init, calls):
    assert run_scripts(init, REMOVALS[manager]) == calls


def test_the_recipe_depends_on_every_imported_module():
    asked = re.findall(r"python3-([\w-]+)", variable("RDEPENDS:${PN}"))
    provided = {module for name in asked for module in YOCTO_PACKAGES.get(name, "").split()}
    assert imported() - provided == set()


def test_buildroot_selects_every_imported_module():
    text = (BUILDROOT / "package/vregd/Config.in").read_text()
    modules = imported()
    needed = {f"PYTHON_{name.upper()}" for name in modules - sys.stdlib_module_names}
    needed |= {option for name, option in BUILDROOT_OPTIONS.items() if name in modules}
    assert needed - set(re.findall(r"select BR2_PACKAGE_(\w+)", text)) == set()


def test_the_packages_have_the_versions_of_the_project():
    assert RECIPE_FILE.stem == f"vregd_{__version__}"
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = set()
    # A bound with a marker is for one Python, and each series has a smbus2 that fits its own.
    for requirement in (each for each in project["dependencies"] if ";" not in each):
        name, bounds = re.fullmatch(r"([\w-]+)(.*)", requirement).groups()
        wanted.update((name, bound) for bound in bounds.split(","))
    asked = re.findall(r"python3-([\w-]+) \((.*?)\)", variable("RDEPENDS:${PN}"))
    assert {(name, bound.replace(" ", "")) for name, bound in asked} == wanted
    rules = (ROOT / "packaging/debian/rules").read_text().replace("<<", "<")
    asked = re.findall(r"python3-([\w-]+) \((.*?)\)", rules)
    assert {(name, bound.replace(" ", "")) for name, bound in asked} == {
        (name, bound) for name, bound in wanted if name in ("dbus-fast", "tomli")
    }


def test_make_install_needs_only_what_the_recipe_fetches(tmp_path):
    for name in re.findall(r"file://([^;\s]+)", variable("SRC_URI")):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, tmp_path / name)
    settings = [f"DESTDIR={tmp_path}/root", "INIT=systemd sysv"]
    subprocess.run(["make", "-s", "-C", tmp_path, "install", *settings], check=True)


@pytest.mark.parametrize("owner", ["nobody", "buildroot", "a later tree"])
def test_our_smbus2_is_used_only_where_there_is_no_other(tmp_path, owner):
    if owner == "a later tree":
        (tmp_path / "package/python-smbus2").mkdir(parents=True)
        (tmp_path / "package/python-smbus2/python-smbus2.mk").touch()
    makefile = f"""
BR2_EXTERNAL_VREGD_PATH = {BUILDROOT}
BR2_EXTERNAL_DIRS = {BUILDROOT} {tmp_path}
{"PYTHON_SMBUS2_VERSION = 1" if owner == "buildroot" else ""}
include {BUILDROOT}/external.mk
all: ; @echo $(MAKEFILE_LIST)
"""
    read = subprocess.check_output(["make", "-f", "-"], input=makefile, text=True)
    assert ("python-smbus2.mk" in read) == (owner == "nobody")
