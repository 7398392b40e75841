"""What bbfs says of one file, and the emblems that show it."""

import os
from typing import NamedTuple


class State(NamedTuple):
    status: str
    presence: str
    conflict: str


def read_state(path: str) -> State | None:
    """Blocks for as long as the mount is stuck. None if the file or the daemon has gone."""
    try:
        values = [os.getxattr(path, f"user.bbfs.{name}", follow_symlinks=False) for name in State._fields]
    except OSError:
        return None
    return State(*(value.decode() for value in values))


def emblems_of(state: State | None) -> list[str]:
    if state is None:
        return []
    emblems = ["conflict" if state.conflict == "true" else state.status]
    if state.presence == "on-demand":
        emblems.append("on-demand")
    return [f"emblem-bbfs-{emblem}" for emblem in emblems]
