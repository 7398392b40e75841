"""The menu's entries. As a process, it carries one out: `ACTION MOUNTPOINT PATH...`."""

import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from .mounts import home_of
from .state import State


class Action(NamedTuple):
    label: str
    arguments: list[str]


ACTIONS = {
    "conflicts": Action("Resolve Conflict…", ["ui", "--view", "conflicts"]),
    "history": Action("Version History…", ["ui", "--view", "history"]),
    "pin": Action("Keep on This Device", ["pin"]),
    "evict": Action("Free Up Space", ["evict"]),
    "share": Action("Share…", ["ui", "--view", "share"]),
}


class Selected(NamedTuple):
    state: State | None
    is_folder: bool
    is_root: bool


def actions_for(selection: list[Selected]) -> list[str]:
    first, alone = selection[0], len(selection) == 1
    # A folder may hold files of either presence, whatever its own is.
    presences = {item.state.presence if item.state and not item.is_folder else None for item in selection}
    offered = {
        "conflicts": alone and first.state is not None and first.state.conflict == "true",
        "history": alone,
        "pin": presences != {"pinned"},
        "evict": presences != {"on-demand"},
        "share": alone and first.is_folder and not first.is_root,
    }
    return [name for name in ACTIONS if offered[name]]


def main(action: str, mountpoint: str, *paths: str) -> None:
    home = home_of(mountpoint)
    if home is None:
        sys.exit(f"You have no bbfs running for {mountpoint}. Start it with `bbfs mount`.")
    bbfs = json.loads(Path(__file__).with_name("command.json").read_bytes())
    command = [*bbfs, "--home", home, *ACTIONS[action].arguments, "--"]
    try:
        codes = [subprocess.run([*command, path], check=False).returncode for path in paths]
    except OSError as error:
        sys.exit(f"Cannot start bbfs ({error}). Run `bbfs desktop install` again.")
    sys.exit(1 if any(codes) else 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
