import { readFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { BBFS } from '../sandbox.js'
import { until } from './measure.js'
import { outputOf, serve } from './processes.js'

const { BBFS_PROFILE, INIT_CWD = '.' } = process.env
const profiled = new Map()

/** Profiles go to a folder with the device's name. */
export async function mount(sandbox, device) {
  if (!BBFS_PROFILE) return device.mount()
  const log = sandbox.path(`${device.name}.log`)
  const node = [
    process.execPath,
    '--cpu-prof',
    '--cpu-prof-dir',
    resolve(INIT_CWD, BBFS_PROFILE, device.name),
  ]
  const command = [...node, BBFS, 'mount', device.mountpoint, '--name', device.name, '--foreground']
  const daemon = serve(sandbox, log, command, { BBFS_HOME: device.home })
  profiled.set(device, daemon)
  const ready = () => device.pid === daemon.pid && readFileSync(log, 'utf8').includes('Mounted at')
  await until('the mount', () => !daemon.running || ready(), 5)
  if (!daemon.running) throw new Error(readFileSync(log, 'utf8'))
}

/** A profile is written only by a daemon that is stopped in this way. */
export async function unmount(device) {
  await outputOf(device.spawn('unmount'))
  await profiled.get(device)?.ended
  profiled.delete(device)
}

/** Resolves when all is hashed and published, and connected devices have it. */
export const published = (device) => outputOf(device.spawn('wait'))

export async function inStep(devices) {
  const isConnected = async (device) => (await device.json('status')).peers.some((peer) => peer.connected)
  for (const device of devices) await until('a connection', () => isConnected(device), 100)
  for (const device of devices) await published(device)
}

export async function startDevice(sandbox, name) {
  const device = sandbox.device(name)
  await mount(sandbox, device)
  return device
}

/** Two linked devices, which meet through a loopback DHT. */
export async function startPair(sandbox, name) {
  await sandbox.startDht()
  const devices = [await startDevice(sandbox, `${name}-writer`), await startDevice(sandbox, `${name}-reader`)]
  await devices[1].linkTo(devices[0])
  await inStep(devices)
  return {
    devices,
    pids: devices.map(({ pid }) => pid),
    from: (file) => join(devices[0].mountpoint, file),
    to: (file) => join(devices[1].mountpoint, file),
    stop: () => Promise.all(devices.map(unmount)),
  }
}
