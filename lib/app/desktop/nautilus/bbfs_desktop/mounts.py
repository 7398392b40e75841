"""Finds bbfs mounts and their homes. It reads /proc and the homes, never a mount."""

import glob
import os
import re
from pathlib import Path


def mountpoints() -> list[str]:
    found = []
    for line in Path("/proc/self/mounts").read_bytes().split(b"\n"):
        fields = line.split(b" ")
        if fields[2:3] == [b"fuse.bbfs"]:
            path = re.sub(rb"\\([0-7]{3})", lambda octal: bytes([int(octal[1], 8)]), fields[1])
            found.append(os.fsdecode(path))
    return found


def mount_of(path: str, mounts: list[str]) -> str | None:
    return next((mount for mount in mounts if f"{path}/".startswith(f"{mount}/")), None)


def home_of(mountpoint: str) -> str | None:
    """A daemon keeps the lock file in its home open, and a home names the folder that it mounts."""
    for descriptor in glob.iglob("/proc/[0-9]*/fd/*"):
        try:
            home, name = os.path.split(os.readlink(descriptor))
            if name == "daemon.lock" and Path(home, "mountpoint").read_bytes() == os.fsencode(mountpoint):
                return home
        except OSError:
            continue
    return None
