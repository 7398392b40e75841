// The file systems that the mount section compares. Each has a `root`, and can `mount` and `unmount`.
import { mkdirSync, readFileSync } from 'node:fs'
import { isDeepStrictEqual } from 'node:util'
import * as bbfs from './bbfs.js'
import { survey } from './data.js'
import { until } from './measure.js'
import { execute, serve } from './processes.js'

function overFolder(sandbox, commandFor, flush = () => {}) {
  const [root, backing, log] = ['mount', 'backing', 'log'].map((name) => sandbox.path(name))
  for (const folder of [root, backing]) mkdirSync(folder)
  let server
  return {
    root,
    async mount() {
      server = serve(sandbox, log, commandFor(backing, root))
      await until('the mount', () => !server.running || sandbox.mounts().includes(root), 10)
      if (!server.running) throw new Error(readFileSync(log, 'utf8'))
    },
    async unmount() {
      await flush(backing, root)
      await execute(sandbox, 'fusermount', '-u', root)
      await server.ended
    },
  }
}

export const FILE_SYSTEMS = {
  bbfs(sandbox, name = 'mount') {
    const device = sandbox.device(name)
    return {
      root: device.mountpoint,
      mount: () => bbfs.mount(sandbox, device),
      unmount: () => bbfs.published(device).then(() => bbfs.unmount(device)),
    }
  },
  rclone(sandbox) {
    const flags = ['--vfs-cache-mode=writes', `--cache-dir=${sandbox.path('cache')}`, '--config=/dev/null']
    return overFolder(
      sandbox,
      (backing, root) => ['rclone', 'mount', backing, root, ...flags],
      (backing, root) => {
        const expected = survey(root)
        return until('rclone to write back', () => isDeepStrictEqual(survey(backing), expected), 300)
      },
    )
  },
  bindfs: (sandbox) =>
    overFolder(sandbox, (backing, root) => ['bindfs', '-f', '--no-allow-other', backing, root]),
  disk: (sandbox) => ({ root: sandbox.root, mount() {}, unmount() {} }),
}
