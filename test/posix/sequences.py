"""Makes the same random calls in two folders and compares what they give. Usage: PLAIN MOUNT SEED CALLS"""
import errno
import os
import random
import stat
import sys

NAMES = ['a', 'b', 'c', 'd.txt', 'd.txt~', '.d.txt.tmp', 'n' * 255]
FLAGS = [os.O_CREAT, os.O_CREAT, os.O_EXCL, os.O_TRUNC, os.O_APPEND, os.O_NOFOLLOW]
SLOTS = 4


def describe(status):
    folder = stat.S_ISDIR(status.st_mode)
    return oct(status.st_mode), None if folder else (status.st_size, status.st_nlink)


class Side:
    """Each public method is one call to compare."""

    def __init__(self, root):
        self.root = root
        self.files = {}

    def at(self, path):
        return os.path.join(self.root, path)

    def open(self, slot, path, flags):
        self.close(slot)
        self.files[slot] = os.open(self.at(path), flags, 0o666)

    def close(self, slot):
        if slot in self.files:
            os.close(self.files.pop(slot))

    def on_file(self, slot, name, *args):
        return getattr(os, name)(self.files.get(slot, 999), *args)

    def on_path(self, path, name, *args):
        return getattr(os, name)(self.at(path), *args)

    def rename(self, source, target):
        os.rename(self.at(source), self.at(target))

    def symlink(self, target, path):
        os.symlink(target, self.at(path))

    def save(self, path, data):
        with open(self.at(path), 'wb') as file:
            file.write(data)

    def touch(self, path, time):
        os.utime(self.at(path), ns=(time, time), follow_symlinks=False)
        return os.lstat(self.at(path)).st_mtime_ns

    def tree(self, path=''):
        full = self.at(path)
        status = os.lstat(full)
        if stat.S_ISLNK(status.st_mode):
            return os.readlink(full)
        facts = describe(status), {name: os.getxattr(full, name) for name in os.listxattr(full)}
        if stat.S_ISDIR(status.st_mode):
            return facts, {name: self.tree(os.path.join(path, name)) for name in os.listdir(full)}
        with open(full, 'rb') as file:
            return facts, file.read()


def choose(dice):
    def path():
        names = [dice.choice(NAMES[:2]) for _ in range(dice.choice([0, 0, 1, 1, 2]))]
        return '/'.join([*names, 'n' * 256 if dice.random() < 0.01 else dice.choice(NAMES)])

    slot, data, offset = dice.randrange(SLOTS), dice.randbytes(dice.randrange(40)), dice.randrange(6000)
    flags = dice.choice([os.O_RDONLY, os.O_WRONLY, os.O_RDWR, os.O_RDWR])
    for flag in dice.sample(FLAGS, dice.randrange(3)):
        flags |= flag
    attribute = dice.choice(['user.one', 'user.two'])
    return dice.choice([
        ('open', slot, path(), flags),
        ('open', slot, path(), flags),
        ('close', slot),
        ('save', path(), data),
        ('rename', path(), path()),
        ('rename', path(), path()),
        ('symlink', path(), path()),
        ('touch', path(), dice.randrange(2**60)),
        ('on_file', slot, 'write', data),
        ('on_file', slot, 'pwrite', data, offset),
        ('on_file', slot, 'pread', 8000, offset // 100),
        ('on_file', slot, 'ftruncate', offset),
        ('on_file', slot, 'fstat'),
        ('on_path', path(), 'mkdir', 0o777),
        ('on_path', path(), dice.choice(['rmdir', 'unlink', 'unlink'])),
        ('on_path', path(), dice.choice(['stat', 'lstat', 'readlink', 'listdir', 'listxattr'])),
        ('on_path', path(), 'truncate', offset),
        ('on_path', path(), 'chmod', 0o700 | dice.randrange(0o100)),
        ('on_path', path(), 'setxattr', attribute, data, dice.randrange(3)),
        ('on_path', path(), dice.choice(['getxattr', 'removexattr']), attribute),
    ])


def outcome(side, name, *args):
    try:
        result = getattr(side, name)(*args)
    except OSError as error:
        return errno.errorcode[error.errno]
    if isinstance(result, os.stat_result):
        return describe(result)
    return sorted(result) if isinstance(result, list) else result


def main(plain, mount, seed, count):
    dice, sides, calls = random.Random(int(seed)), [Side(plain), Side(mount)], []
    for index in range(1, int(count) + 1):
        calls.append(('tree',) if index % 100 == 0 else choose(dice))
        expected, found = (outcome(side, *calls[-1]) for side in sides)
        if expected != found:
            recent = '\n'.join(str(call)[:200] for call in calls[-20:])
            sys.exit(f'{recent}\nSeed {seed}, call {index}:\nplain {expected!r:.2000}\nmount {found!r:.2000}')
    print(f'{count} calls agree')


main(*sys.argv[1:])
