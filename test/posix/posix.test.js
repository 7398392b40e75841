// Each script runs in a plain folder and in the mount. POSIX_SEEDS sets the number of seeds for a long run.
import { chmodSync, mkdirSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { Sandbox } from '../../scripts/sandbox.js'

const SEEDS = Array.from({ length: Number(process.env.POSIX_SEEDS ?? 2) }, (_, index) => String(index + 1))
const program = (name) => fileURLToPath(new URL(name, import.meta.url))
const root = process.getuid() === 0

const sandbox = new Sandbox()
t.teardown(() => sandbox.close())
chmodSync(sandbox.root, 0o755)
const a = sandbox.device('a')
await a.mount(...(root ? ['--allow-other'] : []))

let made = 0
function newFolders() {
  const name = `case-${made++}`
  const folders = [sandbox.path(name), a.path(name)]
  for (const folder of folders) mkdirSync(folder)
  return folders
}

const runIn = (folder, script, ...args) => a.sh(`cd "$1"; shift\n${script}`, folder, ...args)

/** Resolves to the folder in the mount, and what the script printed there. */
async function alike(t, script, ...args) {
  const [plain, folder] = newFolders()
  const printed = await runIn(folder, script, ...args)
  t.equal(printed, await runIn(plain, script, ...args))
  return { folder, printed }
}

const python = (source) => `python3 - <<'END'
import errno, fcntl, os
def attempt(call, *args):
    try: print(call(*args), flush=True)
    except OSError as error: print(errno.errorcode[error.errno], flush=True)
${source}
END`

t.test('random calls give the same results and errors as in a plain folder', async (t) => {
  for (const seed of SEEDS) {
    const printed = await a.sh('python3 "$@"', program('sequences.py'), ...newFolders(), seed, '1500')
    t.equal(printed, '1500 calls agree\n')
  }
})

t.test(
  'random reads, writes, truncations and mappings give the right bytes, also after a remount',
  async (t) => {
    const files = []
    for (const seed of SEEDS)
      files.push(await alike(t, 'python3 "$1" file "$2" 200', program('exerciser.py'), seed))
    await a.unmount()
    await a.mount(...(root ? ['--allow-other'] : []))
    for (const { folder, printed } of files)
      t.equal(await runIn(folder, 'sha256sum file | cut -c-64'), printed)
  },
)

t.test('fio verifies what eight writers wrote at once, to their own files and to one', async (t) => {
  const { printed } = await alike(
    t,
    `for layout in --name=own '--name=one --filename=one --offset_increment=1m'; do
      fio $layout --numjobs=8 --thread --size=1m --rw=randwrite --bsrange=4k-64k --verify=crc32c --end_fsync=1 \\
        --verify_fatal=1 --group_reporting --minimal | cut -sd';' -f5,6
    done`,
  )
  t.equal(printed, '0;8192\n0;8192\n', 'no error, and 8 MiB read back')
})

t.test('eight programs appending to one file lose no line', async (t) => {
  const { printed } = await alike(
    t,
    'for who in {1..8}; do for line in {1..40}; do echo $who $line >> log; done & done; wait; sort -u log | wc -l',
  )
  t.equal(printed, '320\n')
})

t.test('a sparse file of 5 GiB reads back and takes almost no room', async (t) => {
  const stored = async () => (await a.json('status')).storage.contentBytes
  const before = await stored()
  await alike(
    t,
    python(`
file = os.open('sparse', os.O_RDWR | os.O_CREAT)
os.ftruncate(file, 5 << 30)
places = [8, (2 << 30) - 2, (4 << 30) - 2, (5 << 30) - 4]
for at in places: os.pwrite(file, b'mark', at)
os.fsync(file)
os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
print(os.fstat(file).st_size, [os.pread(file, 12, at - 4) for at in [*places, 3 << 30]])`),
  )
  await a.run('wait')
  t.ok((await stored()) - before < 8 << 20)
})

t.test('a name may have any 255 bytes, and no more', async (t) => {
  const { printed } = await alike(
    t,
    python(`
for name in [b'x' * 255, '€'.encode() * 85, bytes(range(48, 256)), b'\\n ', b'x' * 256]: attempt(os.mkdir, name)
print(sorted(os.listdir(b'.')))`),
  )
  t.match(printed, /^(None\n){4}ENAMETOOLONG\n/)
})

t.test('flock and fcntl locks keep other programs out until they are released', async (t) => {
  const { printed } = await alike(
    t,
    python(`
def rival():
    if os.fork() == 0:
        file = os.open('file', os.O_RDWR)
        attempt(fcntl.flock, file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        for start in [5, 10]: attempt(fcntl.lockf, file, fcntl.LOCK_EX | fcntl.LOCK_NB, 5, start)
        os._exit(0)
    os.wait()
file = os.open('file', os.O_RDWR | os.O_CREAT)
fcntl.flock(file, fcntl.LOCK_EX)
fcntl.lockf(file, fcntl.LOCK_EX, 10)
os.write(file, b'a new version')
os.fsync(file)
rival()
os.close(file)
rival()`),
  )
  t.equal(printed, 'EAGAIN\nEAGAIN\nNone\nNone\nNone\nNone\n')
})

t.test('other users are held to the permission bits', { skip: !root && 'needs root' }, async (t) => {
  const { printed } = await alike(
    t,
    python(`
for name, mode in [('private', 0o600), ('public', 0o644), ('open', 0o4666)]:
    os.close(os.open(name, os.O_CREAT))
    os.chmod(name, mode)
for name, mode in [('shut', 0o700), ('sticky', 0o1777)]:
    os.mkdir(name)
    os.chmod(name, mode)
    os.mknod(name + '/file')
os.setgroups([]); os.setgid(65534); os.setuid(65534)
for name in ['private', 'public', 'open']:
    for flags in [os.O_RDONLY, os.O_WRONLY]: attempt(lambda: os.close(os.open(name, flags)))
    attempt(os.setxattr, name, 'user.note', b'')
    attempt(os.chmod, name, 0o777)
    attempt(os.chown, name, 65534, -1)
    attempt(os.utime, name, (1, 1))
    attempt(os.unlink, name)
attempt(os.listdir, 'shut')
attempt(os.unlink, 'sticky/file')
attempt(os.mkdir, 'new')
os.write(os.open('open', os.O_WRONLY), b'x')
print(oct(os.stat('open').st_mode), os.stat('open').st_uid)`),
  )
  t.match(printed, /^EACCES\n.*\n0o100666 0\n$/s)
})

t.test('a setuid bit or a device node in the mount has no power', async (t) => {
  const options = (await a.sh('findmnt -no OPTIONS "$MOUNT"')).trim().split(',')
  t.ok(options.includes('nosuid') && options.includes('nodev'))
})

t.test('a time beyond the year 2262 is stored as the latest there is', async (t) => {
  const printed = await runIn(
    newFolders()[1],
    'touch -d 2400-01-01 file .; bbfs wait >/dev/null; stat -c %Y file .',
  )
  t.equal(printed, '9223372036\n9223372036\n')
})
