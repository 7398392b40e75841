/**
 * Real daemons, started through the real command, with real mounts in a temporary folder and a loopback DHT.
 *
 *     const { a, b } = await cluster(t, ['a', 'b'], { linked: true })
 *     await a.sh('echo hello > greeting')
 *     await settle(a, b)
 *     t.equal(await b.sh('cat greeting'), 'hello\n')
 */
import { BBFS, finish, Sandbox } from '../../scripts/sandbox.js'
import { until } from '../support/until.js'

export { until }

/**
 * Gives each name a `Device` (see scripts/sandbox.js), and also returns the `sandbox`. Everything is removed
 * when the test ends. Options: `linked` makes them one user's devices; `mounted: false` starts nothing.
 */
export async function cluster(t, names, { linked = false, mounted = true } = {}) {
  const sandbox = new Sandbox()
  t.teardown(() => sandbox.close())
  await sandbox.startDht()
  const devices = names.map((name) => sandbox.device(name))
  if (mounted) await Promise.all(devices.map((device) => device.mount()))
  if (linked) {
    for (const device of devices.slice(1)) await device.linkTo(devices[0])
    await settle(...devices)
  }
  return { sandbox, ...Object.fromEntries(devices.map((device) => [device.name, device])) }
}

/** Resolves when these devices are all connected to each other, and have all they want from each other. */
export async function settle(...devices) {
  const names = devices.map(({ name }) => name)
  await until(async () => {
    const statuses = await Promise.all(devices.map((device) => device.call('status')))
    return statuses.every(({ device, peers }) =>
      names.every(
        (name) => name === device.name || peers.some((peer) => peer.name === name && peer.connected),
      ),
    )
  })
  // The first round publishes everyone's changes; the second sees them arrive everywhere.
  for (let round = 0; round < 2; round++)
    await Promise.all(devices.map((device) => device.call('wait', { timeoutSeconds: 120 })))
}

/**
 * Mounts with a daemon that is killed at its `call`th call of the function at `path` in `module`, which is built in
 * or lies under dist/. With `fault: 'assertion'` an assertion fails there instead. Resolves to how the command ended.
 */
export function mountWithTripwire(sandbox, device, { module, path, call, fault = 'kill' }, ...flags) {
  const query = new URLSearchParams({
    module: new URL(module, new URL('../../dist/', import.meta.url)),
    path,
    call,
    fault,
  })
  const node = [process.execPath, '--import', new URL(`tripwire.js?${query}`, import.meta.url).href]
  const command = [...node, BBFS, 'mount', device.mountpoint, '--name', device.name, ...flags]
  return finish(sandbox.spawn(command, { BBFS_HOME: device.home }))
}

/** Everything that must be equal in two copies of a tree: names, kinds, modes, bytes, mtimes, link targets. */
export function fingerprint(device, folder) {
  return device.sh(
    `cd "$1"
    find . -mindepth 1 -type d -printf '%p folder %m\\n' \\
      -o -type l -printf '%p -> %l\\n' -o -type f -printf '%p file %m %s %T@\\n' | sort
    find . -type f -print0 | sort -z | xargs -0r sha256sum`,
    folder,
  )
}
