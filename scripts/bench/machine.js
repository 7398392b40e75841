import { spawnSync } from 'node:child_process'
import { accessSync, constants } from 'node:fs'
import { cpus, loadavg, networkInterfaces, release, tmpdir, totalmem } from 'node:os'
import { fileURLToPath } from 'node:url'
import { bytes, table } from './report.js'

const outputOf = (program, ...args) => spawnSync(program, args, { encoding: 'utf8' }).stdout?.trim()
const versionOf = (program) => outputOf(program, '--version')?.match(/\d+\.\d+[\w.-]*/)?.[0]

/** The type of the file system that holds everything measured. */
export const diskType = () => outputOf('findmnt', '-fno', 'FSTYPE', '-T', tmpdir()) || 'disk'

export function requireDisk() {
  try {
    accessSync(`${tmpdir()}/`, constants.W_OK)
  } catch ({ code }) {
    console.error(`Cannot write in ${tmpdir()} (${code}). Set TMPDIR to a folder on the disk to measure.`)
    process.exit(1)
  }
}

export function requirePrograms(programs) {
  const missing = programs.filter((program) => !versionOf(program)).join(' ')
  if (!missing) return
  console.error(`Missing: ${missing}. Run \`sudo apt install ${missing}\`, or pass --only bbfs.`)
  process.exit(1)
}

export function describeMachine(peers, scale) {
  const checkout = fileURLToPath(new URL('.', import.meta.url))
  const isolated = Object.keys(networkInterfaces()).every((name) => name === 'lo')
  table(
    'Machine',
    ['part', 'value'],
    [
      ['processor', `${cpus().length} x ${cpus()[0]?.model}`],
      ['memory', bytes(totalmem())],
      ['system', `Linux ${release()}, ${diskType()}, load ${loadavg()[0].toFixed(1)} at the start`],
      ['network', isolated ? 'loopback only' : 'shared: other programs count towards bytes on the wire'],
      ['bbfs', outputOf('git', '-C', checkout, 'describe', '--always', '--dirty') || 'unknown'],
      ['Node', process.versions.node],
      ...peers.map((program) => [program, versionOf(program)]),
      ['scale', scale === 1 ? '1' : `${scale}; the targets are meant for 1`],
      ...(process.env.BBFS_PROFILE ? [['profiler', 'on, which slows bbfs']] : []),
    ],
  )
}
