"""A client's identity, as the message bus reports it, and which rails the client may change."""

import contextlib
import grp
import os
import pwd
from collections.abc import Iterable

from vregd.core.rail import Rail
from vregd.core.wanted import Caller
from vregd.errors import AccessDenied


class Identity(Caller):
    def __init__(self, owner: str, uid: int, pid: int) -> None:
        super().__init__(owner, uid, pid)
        self.is_admin = uid in (0, os.geteuid())
        self._user_names: set[str] = set()
        self._group_names: set[str] = set()

    def look_up(self, gids: list[int] | None) -> None:
        """Resolve the client's user and group names. This blocks, as the name service may be slow.

        `gids` is None if the bus does not report the client's groups.
        """
        self._user_names = {str(self.uid)}
        with contextlib.suppress(KeyError):
            user = pwd.getpwuid(self.uid)
            self._user_names.add(user.pw_name)
            if gids is None:
                gids = os.getgrouplist(user.pw_name, user.pw_gid)
        for gid in gids or ():
            self._group_names.add(str(gid))
            with contextlib.suppress(KeyError):
                self._group_names.add(grp.getgrgid(gid).gr_name)

    def may_change(self, rail: Rail) -> bool:
        return (
            self.is_admin
            or not self._user_names.isdisjoint(rail.config.allow_users)
            or not self._group_names.isdisjoint(rail.config.allow_groups)
        )

    def require(self, rails: Iterable[Rail]) -> None:
        """Raise unless the client may change all `rails`.

        A shared line stands for all its rails.
        """
        for rail in (member for each in rails for member in each.members or [each]):
            if not self.may_change(rail):
                allowed = [
                    "root",
                    *(f"user {name}" for name in rail.config.allow_users),
                    *(f"group {name}" for name in rail.config.allow_groups),
                ]
                raise AccessDenied(
                    f"{rail.name}: uid {self.uid} may not change it; that takes "
                    f"{' or '.join(allowed)} (see allow_users and allow_groups)"
                )

    def require_admin(self) -> None:
        if not self.is_admin:
            raise AccessDenied(f"uid {self.uid} may not do that; it takes root")
