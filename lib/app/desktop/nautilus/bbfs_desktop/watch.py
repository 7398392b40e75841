"""A process that reads file states for Nautilus, so that a stuck mount holds up one thread here and no more.

Each line in is the JSON `[mountpoint, path, wanted]`. Each line out is `[path, state]`: once for every request,
and again at each change. The process ends with its input.
"""

import json
import os
import sys
import threading
import time
from collections import deque

from .state import State, read_state

LEAST_REST_SECONDS = 1.0
# The daemon answers every read, so a large folder is polled less often.
REST_PER_SECOND_OF_WORK = 10

output_lock = threading.Lock()


class MountWatcher(threading.Thread):
    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.requests: deque[tuple[str, bool]] = deque()
        self.requested = threading.Event()
        self.states: dict[str, State | None] = {}

    def request(self, path: str, wanted: bool) -> None:
        self.requests.append((path, wanted))
        self.requested.set()

    def run(self) -> None:
        while True:
            started = time.monotonic()
            self.poll()
            ended = time.monotonic()
            due = ended + max(LEAST_REST_SECONDS, min(ended - started, 3) * REST_PER_SECOND_OF_WORK)
            while (left := due - time.monotonic()) > 0 and self.requested.wait(left):
                self.serve_requests()

    def poll(self) -> None:
        for path in list(self.states):
            self.serve_requests()
            if path in self.states and (state := read_state(path)) != self.states[path]:
                self.report(path, state)

    def serve_requests(self) -> None:
        self.requested.clear()
        while self.requests:
            path, wanted = self.requests.popleft()
            if wanted:
                self.report(path, read_state(path))
            else:
                self.states.pop(path, None)

    def report(self, path: str, state: State | None) -> None:
        self.states[path] = state
        with output_lock:
            print(json.dumps([path, state]), flush=True)


def main() -> None:
    watchers: dict[str, MountWatcher] = {}
    for line in sys.stdin:
        mountpoint, path, wanted = json.loads(line)
        if mountpoint not in watchers:
            watchers[mountpoint] = MountWatcher()
            watchers[mountpoint].start()
        watchers[mountpoint].request(path, wanted)
    # An orderly exit could wait for a thread that is printing.
    os._exit(0)


if __name__ == "__main__":
    main()
