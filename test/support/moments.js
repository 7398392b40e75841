export const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3600_000, 86_400_000]

/** The time now, with a quiet minute on either side. */
export async function moment(machine) {
  await machine.world.time.run(MINUTE)
  const time = machine.clock.now()
  await machine.world.time.run(MINUTE)
  return time
}

/** Writes a file as one version. */
export async function save(machine, path, data) {
  machine.kernel.write(path, data)
  await machine.publish()
  await machine.world.time.run(SECOND)
}

/** The text of each version of a small file, newest first. */
export async function versionsOf(machine, path) {
  const texts = []
  for (const { version } of await machine.call('history', { path })) {
    const { data } = await machine.call('read', { path, version, offset: 0 })
    texts.push(Buffer.from(data, 'base64').toString('latin1'))
  }
  return texts
}

export const contentBytes = (machine) => machine.api.status().storage.contentBytes

/** Setting `history-days` prunes and collects at once. */
export const collect = (machine) => machine.call('config', { key: 'history-days', value: '30' })
