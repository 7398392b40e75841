"""`SHELL FLAG LINE...`: types each line into the shell on a terminal, and prints what they print as JSON."""

import json
import os
import pty
import re
import sys


def main(shell: str, flag: str, *lines: str) -> None:
    pid, terminal = pty.fork()
    if pid == 0:
        os.execvpe(shell, [shell, flag, "-i"], {**os.environ, "PS1": "ready>", "HISTFILE": "", "TERM": "xterm"})

    def read_until(pattern: bytes) -> re.Match[bytes]:
        seen = b""
        while not (found := re.search(pattern, seen, re.DOTALL)):
            seen += os.read(terminal, 4096)
        return found

    read_until(rb"ready>")
    outputs = []
    for line in lines:
        os.write(terminal, f"printf '\\1'; {line}; printf '\\2'\n".encode())
        outputs.append(read_until(rb"\x01(.*)\x02.*ready>")[1].decode())
    print(json.dumps(outputs))


main(*sys.argv[1:])
