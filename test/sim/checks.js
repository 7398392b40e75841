/** What must hold of the devices' state. Each check throws with what it found. */
import assert from 'node:assert/strict'
import { checkInvariants } from '../../dist/features/repair/invariants.js'
import { isClearing } from '../../dist/log/stores.js'
import { kindOf, ROOT } from '../../dist/model/ids.js'
import { isReverting } from '../../dist/snapshots/replay.js'
import { rowsOn } from './inspect.js'

/** The invariants that `fsck` checks hold, the kernel has no name wrong, and the device has logged no fault. */
export function checkTree(machine) {
  const { name, replica } = machine
  for (const store of replica.stores.all().filter((it) => !isClearing(it))) {
    for (const { row, violations } of checkInvariants(replica, store.number)) {
      const subject = row ? `${row.slot?.name} (${row.id})` : `store ${store.number}`
      for (const { problem } of violations) assert.fail(`${problem}: ${subject} on ${name}`)
    }
  }
  const stale = machine.kernel.staleNames()
  assert.deepEqual(stale, [], `${machine.name} did not tell its kernel of ${stale}`)
  assert.equal(machine.faults[0], undefined, `${machine.name} logged: ${machine.faults[0]}`)
}

/** `fsck` also reads content, drafts, commits and snapshots. On a sound disk it must find nothing. */
export async function checkFsckIsClean(machine) {
  const { damage } = await machine.call('fsck', { repair: false })
  assert.deepEqual(damage, [], `fsck finds damage: ${JSON.stringify(damage)} on ${machine.name}`)
}

/** Whenever any two devices hold the same commits, at whatever times, they hold the same state. */
export function checkSameCommitsSameState(machine, seen) {
  const { replica } = machine
  const halfWay = ['republishing', 'checkpoints to apply', 'unplaced'].some(
    (name) => replica.database.table(name).range({ limit: 1 }).length > 0,
  )
  const everyRow = rowsOn(machine)
  for (const store of replica.stores.all()) {
    if (isClearing(store) || !replica.outbox.isEmpty(store.number) || halfWay) continue
    if (isReverting(replica.database, store.number)) continue
    const rows = everyRow.filter((row) => row.store === store.number)
    const shared = rows.filter((row) => !row.local && row.id !== ROOT && row.digest !== undefined)
    const hasLocals = rows.some((row) => row.local || (row.forgotten && row.slot))
    const state = {
      version: replica.version(store),
      objects: shared.map((row) => [
        row.id,
        row.aliases?.join(),
        JSON.stringify(replica.objects.positionOf(row)),
        Object.entries(row.state)
          .map(([part, { heads, replaced }]) => `${part} ${heads.map(({ dot }) => dot)} ${replaced}`)
          .sort(),
        kindOf(row.id) === 'folder' || !!row.slot,
      ]),
      // A local file keeps a deleted folder showing on its own device alone.
      folders: hasLocals ? undefined : shared.filter((row) => row.slot).map((row) => row.id),
    }
    // Once a store has forgotten something, its state depends on the snapshots that a device has followed, too.
    const followed = machine.device.sync.exchange.snapshots.followed(store)
    const key = store.id + replica.log.heads(store).join() + followed
    const earlier = seen.get(key)
    if (earlier) {
      state.folders ??= earlier.folders
      const expected = { ...earlier, folders: earlier.folders ?? state.folders }
      assert.deepEqual(state, expected, 'equal commits, other state')
    }
    seen.set(key, state)
  }
}
