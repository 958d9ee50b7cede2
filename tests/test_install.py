"""The ways to install, each tried outside the checkout."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from scripts import generate
from tests.support.boards import ROOT


def run(*command, **settings):
    done = subprocess.run(list(map(str, command)), capture_output=True, check=False, **settings)
    assert done.returncode == 0, done.stdout + done.stderr
    return (done.stdout + done.stderr).decode()


@pytest.fixture
def source(tmp_path):
    ignore = shutil.ignore_patterns(".*", "build", "dist", "*.egg-info", "__pycache__")
    return shutil.copytree(ROOT, tmp_path / "source", symlinks=True, ignore=ignore)


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_pip_needs_no_compiler_and_the_demo_runs(tmp_path, source, way):
    environment = os.environ | {"CC": "false", "PYTHONPATH": ""}
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    pip = (tmp_path / "venv/bin/pip", "--quiet")
    if way == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, source, env=environment)
        (what,) = tmp_path.glob("vregd-*-py3-none-any.whl")
    else:
        git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@vregd.invalid")
        for step in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
            run(*git, *step)
        what = f"git+file://{source}"
    run(*pip, "install", what, env=environment)
    shutil.rmtree(source)
    assert "back in regulation" in run(
        tmp_path / "venv/bin/vregctl", "demo", cwd="/", env=environment
    )


def test_make_install_honours_destdir_and_prefix(tmp_path, source):
    root = tmp_path / "root"
    run("make", "-C", source, "install", f"DESTDIR={root}", "PREFIX=/opt/v")
    assert (
        "ExecStart=/opt/v/bin/vregd\n"
        in (root / "opt/v/lib/systemd/system/vregd.service").read_text()
    )
    assert str(tmp_path) not in (root / "opt/v/bin/vregctl").read_text()
    rules = (root / "opt/v/lib/udev/rules.d/59-vregd.rules").read_text()
    assert 'RUN+="/opt/v/libexec/vregd/vregd-grant ' in rules and "@" not in rules
    assert os.access(root / "opt/v/libexec/vregd/vregd-grant", os.X_OK)
    assert (root / "usr/share/dbus-1/system.d/io.vregd1.conf").exists()

    prefix = tmp_path / "prefix"
    settings = (f"PREFIX={prefix}", f"TARGET_PYTHON={sys.executable}", f"DESTDIR={root}")
    run("make", "-C", source, "install", *settings)
    shutil.move(root / prefix.relative_to("/"), prefix)
    assert "no problems" in run(
        prefix / "bin/vregctl", "check", prefix / "share/vregd/examples/set-top-box.toml"
    )
    assert list(prefix.glob("lib/python3/dist-packages/vregd/cli/set-top-box.toml"))

    for command in ("vregd --bus=unix:path=absent", "vregctl --bus=unix:path=absent status"):
        name, *arguments = command.split()
        bare = (sys.executable, "-IS", prefix / "bin" / name, *arguments)  # no site-packages
        done = subprocess.run(bare, capture_output=True, text=True, check=False)
        assert done.returncode == 1
        assert re.fullmatch(
            r".*: the Python module (dbus_fast|tomli) is missing; .*\n", done.stderr
        )


@pytest.mark.parametrize(("path", "text"), generate.files().items(), ids=lambda value: value[:30])
def test_generated_files_are_up_to_date(path, text):
    assert (ROOT / path).read_text() == text, "run scripts/generate.py"
    if path.startswith("docs/man"):
        assert run("groff", "-man", "-ww", "-z", ROOT / path) == ""
