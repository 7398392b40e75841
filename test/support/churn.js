/** Files that are created, deleted and left to expire, on simulated devices. */
import { DAY, MINUTE, save } from './moments.js'

const FOLDER_FILES = 500

/** Lets the trash of these machines expire, and the forgetting that follows run its course. */
export async function expire(world, machines, days = 0) {
  for (const machine of machines) await machine.call('config', { key: 'history-days', value: String(days) })
  await world.time.run(days * DAY * 1.5)
  await world.quiet()
  // The rows of forgotten objects are dropped by the next pass over the trash.
  await world.time.run(MINUTE)
}

export async function createAndDelete({ kernel, world, device }, count, folder = 'churn') {
  const pause = async () => {
    await world.time.finish(device.fs.publish())
    await world.time.run(1000)
  }
  for (let start = 0; start < count; start += FOLDER_FILES) {
    const files = Array.from({ length: Math.min(FOLDER_FILES, count - start) }, (_, at) => `${folder}/${at}`)
    kernel.mkdir(folder)
    for (const file of files) kernel.write(file, `${world.time.now} ${file}`)
    await pause()
    for (const file of files) kernel.remove(file)
    kernel.remove(folder)
    await pause()
  }
}

/** The bytes of all keys and values in a machine's database, once its journal has been flushed. */
export async function databaseBytes(machine) {
  await machine.world.time.run(120_000)
  let bytes = 0
  for (const [key, value] of machine.disk.entries) bytes += key.length + value.length
  return bytes
}

/** What it costs a new device to join `host`. The device is cut off afterwards. */
export async function firstSync(host, name) {
  const { world } = host
  const machine = await world.add(name)
  world.partition([host, machine])
  await world.link(host, machine)
  await world.meet(host, machine)
  return { received: machine.api.status().traffic.bytesReceived, database: await databaseBytes(machine) }
}

/**
 * Restarts `machine` so many times in each round, with a change after each start. For each round, it gives the number of
 * writers that a pull by `peer` then names, and that a snapshot does.
 */
export async function costsAfterRestarts(world, machine, peer, rounds) {
  const costs = []
  for (const restarts of rounds) {
    for (let start = 0; start < restarts; start++) {
      await machine.crash()
      await save(machine, 'restarts', String(start))
    }
    await world.meet(machine, peer)
    const { snapshots, replica } = machine.device
    await world.time.finish(snapshots.replace(replica.stores.root))
    costs.push({
      pull: peer.replica.log.knowledge(peer.replica.stores.root).length,
      snapshot: snapshots.snapshotStore.of(replica.stores.root)[0].writers.length,
    })
  }
  return costs
}
