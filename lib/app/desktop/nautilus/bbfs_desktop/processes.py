"""Nautilus's side of the processes that touch a mount for it. Nothing here waits for them."""

import json
import os
from collections.abc import Callable

from gi.repository import Gio, GLib

from .state import State


def spawn(module: str, arguments: list[str], flags: Gio.SubprocessFlags) -> Gio.Subprocess:
    launcher = Gio.SubprocessLauncher.new(flags)
    launcher.set_cwd("/")
    launcher.setenv("PYTHONPATH", os.path.dirname(os.path.dirname(__file__)), True)
    # Inside Nautilus, sys.executable need not be Python.
    return launcher.spawnv(["/usr/bin/python3", "-m", f"{__package__}.{module}", *arguments])


def run_action(action: str, mountpoint: str, paths: list[str], failed: Callable[[str], None]) -> None:
    def ended(process: Gio.Subprocess, result: Gio.AsyncResult) -> None:
        _, _, complaint = process.communicate_finish(result)
        if not process.get_successful():
            failed(complaint.get_data().decode(errors="replace").strip())

    flags = Gio.SubprocessFlags.STDOUT_SILENCE | Gio.SubprocessFlags.STDERR_PIPE
    spawn("actions", [action, mountpoint, *paths], flags).communicate_async(None, None, ended)


class Watch:
    """Speaks to `watch.py`."""

    def __init__(self, changed: Callable[[str, State | None], None]) -> None:
        self.changed = changed
        self.unsent = bytearray()
        self.process = spawn("watch", [], Gio.SubprocessFlags.STDIN_PIPE | Gio.SubprocessFlags.STDOUT_PIPE)
        self.lines = Gio.DataInputStream.new(self.process.get_stdout_pipe())
        self.lines.read_line_async(GLib.PRIORITY_LOW, None, self.on_line)

    @property
    def running(self) -> bool:
        return self.process.get_identifier() is not None

    def request(self, mountpoint: str, path: str, wanted: bool) -> None:
        idle = not self.unsent
        self.unsent += f"{json.dumps([mountpoint, path, wanted])}\n".encode()
        if idle:
            self.send()

    def send(self) -> None:
        # The pipe is a blocking one, and a pipe that polls as writable has room for one page.
        piece = GLib.Bytes.new(bytes(self.unsent[:4096]))
        self.process.get_stdin_pipe().write_bytes_async(piece, GLib.PRIORITY_DEFAULT, None, self.on_sent)

    def on_sent(self, pipe: Gio.OutputStream, result: Gio.AsyncResult) -> None:
        del self.unsent[: pipe.write_bytes_finish(result)]
        if self.unsent:
            self.send()

    def on_line(self, lines: Gio.DataInputStream, result: Gio.AsyncResult) -> None:
        line, _ = lines.read_line_finish_utf8(result)
        if line:
            lines.read_line_async(GLib.PRIORITY_LOW, None, self.on_line)
            path, state = json.loads(line)
            self.changed(path, State(*state) if state else None)
