"""Emblems and a menu for bbfs mounts. This runs on Nautilus's main thread, so it never touches a mount."""

from dataclasses import dataclass

import gi

gi.require_version("Gtk", "4.0")
from gi.repository import Gio, GLib, GObject, Gtk, Nautilus

from bbfs_desktop.actions import ACTIONS, Selected, actions_for
from bbfs_desktop.mounts import mount_of, mountpoints
from bbfs_desktop.processes import Watch, run_action
from bbfs_desktop.state import State, emblems_of

SWEEP_SECONDS = 10
MOST_LINES = 5


@dataclass
class Shown:
    mountpoint: str
    state: State | None = None


def path_of(file: Nautilus.FileInfo) -> str | None:
    return file.get_location().get_path() if file.get_uri_scheme() == "file" else None


def lookup(path: str) -> Nautilus.FileInfo | None:
    """None once Nautilus has let go of the file."""
    return Nautilus.FileInfo.lookup(Gio.File.new_for_path(path))


def show_failure(text: str) -> None:
    dialog = Gtk.MessageDialog(
        transient_for=Gio.Application.get_default().get_active_window(),
        title="bbfs",
        modal=True,
        buttons=Gtk.ButtonsType.CLOSE,
        text="bbfs could not do that",
        secondary_text="\n\n".join(line.removeprefix("bbfs: ") for line in text.splitlines()[:MOST_LINES]),
    )
    dialog.connect("response", lambda *_: dialog.destroy())
    dialog.present()


class BbfsExtension(GObject.GObject, Nautilus.InfoProvider, Nautilus.MenuProvider):
    def __init__(self) -> None:
        super().__init__()
        self.shown: dict[str, Shown] = {}
        self.watch: Watch | None = None
        self.mounts: list[str] = []
        self.mounts_read_second = -1
        GLib.timeout_add_seconds(SWEEP_SECONDS, self.sweep)

    def update_file_info(self, file: Nautilus.FileInfo) -> None:
        path = path_of(file)
        mountpoint = self.mount_of(path)
        if path is None or mountpoint is None:
            return
        if self.watch is None or not self.watch.running:
            self.watch = Watch(self.on_state)
            for known, shown in self.shown.items():
                self.watch.request(shown.mountpoint, known, True)
        if path not in self.shown:
            self.shown[path] = Shown(mountpoint)
            self.watch.request(mountpoint, path, True)
        for emblem in emblems_of(self.shown[path].state):
            file.add_emblem(emblem)

    def get_file_items(self, files: list[Nautilus.FileInfo]) -> list[Nautilus.MenuItem]:
        return self.menu("selection", files)

    def get_background_items(self, folder: Nautilus.FileInfo) -> list[Nautilus.MenuItem]:
        return self.menu("background", [folder])

    def menu(self, place: str, files: list[Nautilus.FileInfo]) -> list[Nautilus.MenuItem]:
        paths = [path_of(file) or "" for file in files]
        mounts = {self.mount_of(path) for path in paths}
        mountpoint = mounts.pop() if len(mounts) == 1 else None
        if mountpoint is None:
            return []
        selection = [
            Selected(self.shown.get(path, Shown(mountpoint)).state, file.is_directory(), path == mountpoint)
            for file, path in zip(files, paths)
        ]
        items = []
        for action in actions_for(selection):
            item = Nautilus.MenuItem(name=f"Bbfs::{place}-{action}", label=ACTIONS[action].label)
            item.connect("activate", lambda _, name: run_action(name, mountpoint, paths, show_failure), action)
            items.append(item)
        return items

    def mount_of(self, path: str | None) -> str | None:
        second = GLib.get_monotonic_time() // 1_000_000
        if second != self.mounts_read_second:
            self.mounts, self.mounts_read_second = mountpoints(), second
        return mount_of(path, self.mounts) if path else None

    def on_state(self, path: str, state: State | None) -> None:
        if path not in self.shown:
            return
        self.shown[path].state = state
        if file := lookup(path):
            file.invalidate_extension_info()

    def sweep(self) -> bool:
        """Nautilus does not say when it stops showing a file."""
        for path in [path for path in self.shown if lookup(path) is None]:
            mountpoint = self.shown.pop(path).mountpoint
            if self.watch is not None:
                self.watch.request(mountpoint, path, False)
        return GLib.SOURCE_CONTINUE
