import { execFileSync, fork, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, mkdtempSync, realpathSync, rmdirSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { clearDeadMount } from '../../../dist/frontends/fuse/host/mountpoint.js'
import { until } from '../../support/until.js'

/** Mounts a MemoryFileSystem from another process, so that the test may make synchronous calls on it. */
export async function serve(t, name = 'mount') {
  const parent = realpathSync(mkdtempSync(join(tmpdir(), 'bbfs-mount-')))
  const root = join(parent, name)
  mkdirSync(root)
  const server = fork(new URL('server.js', import.meta.url), [root], {
    execArgv: [],
    serialization: 'advanced',
  })
  const exited = once(server, 'exit')
  t.teardown(async () => {
    server.kill('SIGKILL')
    await clearDeadMount(root)
    await exited
    rmdirSync(root)
    rmdirSync(parent)
  })
  const [first] = await Promise.race([once(server, 'message'), exited])
  if (first !== 'mounted') throw new Error('The server did not mount')

  const calls = []
  server.on('message', ({ id, value, error }) =>
    error ? calls[id].reject(new Error(error)) : calls[id].resolve(value),
  )
  /** Runs a function in the server. It sees its arguments only: the server's scope, then `args`. */
  const inServer = (run, ...args) =>
    new Promise((resolve, reject) => {
      server.send({ id: calls.push({ resolve, reject }) - 1, source: String(run), args })
    })
  /** The same, and waits for the kernel to hear of the changes. */
  const change = async (run, ...args) => {
    await inServer(run, ...args)
    await inServer(({ mount }) => mount.settled())
  }
  return { root, parent, server, exited, inServer, change, at: (path) => join(root, path) }
}

const PRELUDE = 'import ctypes, errno, mmap, os, signal, sys\nlibc = ctypes.CDLL(None, use_errno=True)\n'

/** For the system calls that Node lacks. */
export function python(folder, program) {
  return execFileSync('python3', ['-c', PRELUDE + program], { cwd: folder, encoding: 'utf8' }).trim()
}

/** Starts a program that runs until the test ends, and gathers its lines. */
export function startPython(t, folder, program) {
  const child = spawn('python3', ['-uc', PRELUDE + program], {
    cwd: folder,
    stdio: ['pipe', 'pipe', 'inherit'],
  })
  t.teardown(() => child.kill('SIGKILL'))
  let output = ''
  child.stdout.on('data', (data) => (output += data))
  return { child, lines: () => output.split('\n').slice(0, -1) }
}

/** Gives a function that lists the inotify events so far, each as `EVENT path`. */
export async function watch(t, root, paths) {
  const { lines } = startPython(
    t,
    '/',
    `import struct
kinds = {2: 'MODIFY', 4: 'ATTRIB', 8: 'CLOSE_WRITE', 64: 'MOVED_FROM', 128: 'MOVED_TO', 256: 'CREATE', 512: 'DELETE', 1024: 'DELETE_SELF'}
fd = libc.inotify_init()
paths = {libc.inotify_add_watch(fd, os.path.join(${JSON.stringify(root)}, path).encode(), sum(kinds)): path for path in ${JSON.stringify(paths)}}
print('watching')
while data := os.read(fd, 65536):
    while data:
        watch, mask, _, length = struct.unpack_from('iIII', data)
        name, data = data[16:16 + length].rstrip(b'\\0').decode(), data[16 + length:]
        if mask & sum(kinds): print(kinds[mask & sum(kinds)], os.path.normpath(os.path.join(paths[watch], name)))`,
  )
  await until(() => lines().length > 0)
  return () => lines().slice(1)
}
