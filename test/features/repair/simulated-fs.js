import { constants } from 'node:fs'
import { isFolder } from '../../sim/kernel.js'

const { O_RDWR, O_TRUNC } = constants

/** The calls of `node:fs/promises` that a workload makes, on a simulated machine. */
export function simulatedFs(machine) {
  const { world, random } = machine
  /** Rejects if the process that was to serve it has been killed. */
  const call = async (operation, kernel = machine.kernel) => {
    // The mount serves a run of requests before any timer.
    if (random.below(3) === 0)
      await new Promise((resolve) => world.time.at(world.time.now + random.below(18), resolve))
    await kernel.fs.busy
    if (kernel !== machine.kernel || !machine.clock) throw new Error('ENOTCONN')
    return operation(kernel)
  }
  const remove = (path) => call((kernel) => kernel.remove(path))
  return {
    mkdir: (path) => call((kernel) => kernel.mkdir(path)),
    rename: (from, to) => call((kernel) => kernel.rename(from, to)),
    unlink: remove,
    rmdir: remove,
    readFile: (path) => machine.kernel.read(path),
    readdir: (path) =>
      machine.kernel
        .list(path)
        .map((name) => ({ name, isDirectory: () => isFolder(machine.kernel.stat(`${path}/${name}`)) })),
    async open(path, flags) {
      const { kernel } = machine
      const { fs } = kernel
      if (flags === 'w') await call(() => fs.beforeChanging(kernel.nodeOf(path), 'emptying'), kernel)
      const { node, handle } = await call(
        () => kernel.open(path, O_RDWR | (flags === 'w' && O_TRUNC)),
        kernel,
      )
      return {
        write: (data, _, bytesWritten, offset) =>
          call(() => fs.write(handle, offset, data), kernel).then(() => ({ bytesWritten })),
        truncate: (size) => call(() => fs.setAttributes(node, { size }), kernel),
        sync: () => call(() => fs.sync(node), kernel),
        // The kernel tells of a close only after the call has returned.
        close: () => void call(() => fs.release(handle), kernel).catch(() => undefined),
      }
    },
  }
}
