"""Which folders only this user can change. Whoever can write a saved kernel can run any code."""

import os
import stat
from contextlib import suppress
from pathlib import Path


def user() -> int:
    return os.geteuid() if hasattr(os, "geteuid") else 0


def is_private(path: Path) -> bool:
    """Whether none but this user and root can write it, or put another in its place.

    The path must be resolved. Above it may be a sticky folder like /tmp, where users cannot move
    each other's entries. Windows has no such modes, and is trusted within the user's profile.
    """
    if not hasattr(os, "geteuid"):
        return path.is_relative_to(os.path.expanduser("~"))
    owners = {user(), 0, os.stat("/").st_uid}  # a rootless container sees root under another id
    for place in path, *path.parents:
        about = place.lstat()
        shared = about.st_mode & stat.S_IWOTH or (
            about.st_mode & stat.S_IWGRP and not _is_own_group(about.st_gid, place)
        )
        if about.st_uid not in owners or (
            shared and (place == path or not about.st_mode & stat.S_ISVTX)
        ):
            return False
    return True


def _is_own_group(group: int, place: Path) -> bool:
    """Many systems give each user a group of their own, and then let the group write."""
    import grp
    import pwd

    with suppress(KeyError, OSError, AttributeError):
        own, about = pwd.getpwuid(user()), grp.getgrgid(group)
        alone = about.gr_name == own.pw_name and set(about.gr_mem) <= {own.pw_name}
        listed = "system.posix_acl_access" in os.listxattr(place)
        return alone and 0 != group == own.pw_gid and not listed
    return False


def make_private(folder: Path, mode: int = 0o755) -> bool:
    """Make it if need be, and say whether it is private and can be written."""
    with suppress(OSError):
        for place in reversed([p for p in (folder, *folder.parents) if not p.exists()]):
            place.mkdir(mode, exist_ok=True)
        return is_private(folder) and os.access(folder, os.W_OK)
    return False
