// Reads all of the database in the folder that is its argument, and prints why if it cannot.
import { messageOf } from '../model/errors.js'
import { openReadOnlyDisk } from '../storage/read-only-disk.js'

try {
  const backend = openReadOnlyDisk(process.argv[2] ?? '')
    .attach()
    .openBackend()
  const entries = backend.range('\0', '\xff')
  for (let last = '', next = entries.next(); !next.done; next = entries.next()) {
    if (next.value[0] <= last) throw new Error('its keys are out of order')
    last = next.value[0]
  }
  await backend.close()
} catch (error) {
  process.stdout.write(messageOf(error))
  process.exitCode = 1
}
