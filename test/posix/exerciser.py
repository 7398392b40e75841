"""Reads, writes, truncates and maps one file at random, checking every read. Usage: FILE SEED STEPS"""
import hashlib
import mmap
import os
import random
import sys

MAX_BYTES = 1_500_000


def main(path, seed, steps):
    dice, model = random.Random(int(seed)), bytearray()
    file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL)
    for step in range(int(steps)):
        action = dice.choice(['write', 'read', 'map write', 'map read'] * 3 + ['truncate', 'allocate', 'reopen', 'sync'])
        start = dice.randrange(MAX_BYTES)
        end = start + 1 + dice.randrange(dice.choice([10, 5000, 200_000]))
        if action in ('write', 'map write', 'allocate'):
            model.extend(bytes(max(0, end - len(model))))
        if action in ('write', 'map write'):
            model[start:end] = dice.randbytes(end - start)
        if action in ('read', 'map read') and dice.random() < 0.7:
            # Otherwise the kernel's cache would answer nearly every read.
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
        found = None
        if action == 'write':
            os.pwrite(file, model[start:end], start)
        elif action == 'read':
            found = os.pread(file, end - start, start)
        elif action == 'map write':
            os.ftruncate(file, len(model))
            with mmap.mmap(file, 0) as mapped:
                mapped[start:end] = model[start:end]
        elif action == 'map read' and model:
            with mmap.mmap(file, 0, prot=mmap.PROT_READ) as mapped:
                found = mapped[start:end]
        elif action == 'truncate':
            model = model[:start].ljust(start, b'\0')
            os.ftruncate(file, start)
        elif action == 'allocate':
            os.posix_fallocate(file, start, end - start)
        elif action == 'reopen':
            os.close(file)
            file = os.open(path, os.O_RDWR)
        elif action == 'sync':
            os.fsync(file)
        if found not in (None, model[start:end]) or os.fstat(file).st_size != len(model):
            sys.exit(f'Seed {seed}, step {step}: wrong bytes or size after {action} at {start}..{end}')
    os.close(file)
    print(hashlib.sha256(model).hexdigest())


main(*sys.argv[1:])
