// Serves a MemoryFileSystem, and runs the functions that the test sends it.
import os from 'node:os'
import { mountFileSystem } from '../../../dist/frontends/fuse/mount.js'
import { MemoryFileSystem } from './memory-file-system.js'
import { Remote } from './remote.js'

os.totalmem = () => 2 ** 31

const fs = new MemoryFileSystem()
const warnings = []
const log = { info: () => undefined, warn: (message, error) => warnings.push(`${message}: ${error}`) }
const mount = await mountFileSystem(fs, process.argv[2], { allowOther: process.getuid() === 0, log })
const scope = { fs, mount, warnings, remote: new Remote(fs), notes: {} }

process.on('message', async ({ id, source, args }) => {
  try {
    process.send({ id, value: await new Function(`return ${source}`)()(scope, ...args) })
  } catch (error) {
    process.send({ id, error: error.message })
  }
})
process.on('disconnect', () => mount.unmount({ force: true }))
process.send('mounted')
