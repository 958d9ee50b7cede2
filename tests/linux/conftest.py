"""A directory that stands for sysfs."""

import os

import pytest

from vregd.linux import sysfs


class Tree:
    def __init__(self, root):
        self.root = root
        self.written = []  # each as "name=value"
        self.errors = {}  # the errno with which the attribute of each name fails
        self.on_write = {}

    def add(self, directory, **attributes):
        (self.root / directory).mkdir(parents=True, exist_ok=True)
        for name, value in attributes.items():
            (self.root / directory / name).write_text(f"{value}\n")
        return self.root / directory


@pytest.fixture
def tree(tmp_path, monkeypatch):
    """As in sysfs, a write replaces the whole value, and a driver can fail any access."""
    tree = Tree(tmp_path)

    def reached(fd):
        name = os.path.basename(os.readlink(f"/proc/self/fd/{fd}"))
        if code := tree.errors.get(name):
            raise OSError(code, os.strerror(code))
        return name

    class Kernel:
        def __getattr__(self, name):
            return getattr(os, name)

        def pread(self, fd, size, offset):
            reached(fd)
            return os.pread(fd, size, offset)

        def pwrite(self, fd, data, offset):
            name = reached(fd)
            tree.written.append(f"{name}={data.decode().strip()}")
            os.ftruncate(fd, 0)
            os.pwrite(fd, data, offset)
            tree.on_write.get(name, lambda: None)()

    monkeypatch.setattr(sysfs, "os", Kernel())
    return tree
