/** Helpers for real daemons that belong to several users. */
import { readdir, readFile } from 'node:fs/promises'
import { until } from './harness.js'

export async function invite(host, folder, guest, { role = 'editor', at = folder } = {}) {
  const { code, store } = await host.json('share', host.path(folder), '--role', role)
  await guest.run('join', code, guest.path(at))
  return store
}

/** Each file directly in a folder, with its text. */
export async function filesIn(device, folder) {
  const entries = await readdir(device.path(folder), { withFileTypes: true })
  const read = async ({ name }) => [name, (await readFile(device.path(folder, name), 'utf8')).trimEnd()]
  return Object.fromEntries(await Promise.all(entries.filter((entry) => entry.isFile()).map(read)))
}

/** Asserts that the folder comes to hold just these files. */
export async function comesToHold(t, device, folder, expected) {
  const text = (files) => JSON.stringify(Object.entries(files).sort())
  await until(async () => text(await filesIn(device, folder)) === text(expected)).catch(() => {})
  t.strictSame(await filesIn(device, folder), expected, `${folder} on ${device.name}`)
}

export function statusOf(device, path) {
  return device.json('status', device.path(path))
}

/** Asserts that a command fails, and says why. */
export async function refuses(t, device, args, message) {
  const { code, stderr } = await device.attempt(...args)
  t.equal(code, 1, `bbfs ${args[0]} fails`)
  t.match(stderr, message)
}
