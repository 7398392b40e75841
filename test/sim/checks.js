/** What must hold of the devices' state. Each check throws with what it found. */
import assert from 'node:assert/strict'
import { checkInvariants } from '../../dist/features/repair/invariants.js'
import { registerIn, userRole, writes } from '../../dist/members/access.js'
import { kindOf, ROOT } from '../../dist/model/ids.js'
import { compareMigrations, destinationOf, isTrashed, winningPlace } from '../../dist/model/places.js'
import { dotsOf } from '../../dist/model/register.js'
import { covers } from '../../dist/model/version-vector.js'
import { lackingBranches } from '../../dist/tree/holding.js'
import { isClearing, ROOT_STORE } from '../../dist/log/stores.js'
import { departuresIn, isVouchedFor, wasSharedTwice } from '../../dist/tree/provenance.js'

function rowsOf({ replica }, store) {
  return [...replica.objects.all()].filter((row) => row.store === store.number)
}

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
  const halfWay = ['republishing', 'checkpoints to apply'].some(
    (name) => replica.database.table(name).range({ limit: 1 }).length > 0,
  )
  for (const store of replica.stores.all()) {
    if (isClearing(store) || !replica.outbox.isEmpty(store.number) || halfWay) continue
    const shared = rowsOf(machine, store).filter(
      (row) => !row.local && row.id !== ROOT && row.digest !== undefined,
    )
    const hasLocals = rowsOf(machine, store).some((row) => row.local)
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
    const key = store.id + replica.log.heads(store).join()
    const earlier = seen.get(key) ?? state
    state.folders ??= earlier.folders
    assert.deepEqual(
      state,
      { ...earlier, folders: earlier.folders ?? state.folders },
      'equal commits, other state',
    )
    seen.set(key, state)
  }
}

/**
 * Once all is quiet, no file shows in two stores that the device may both write to. The exception is one that
 * the user took private while someone else moved it on: nobody else's move may take it from there. The same
 * holds when that user then puts it back, for a file in a folder that two devices shared while apart, and for one
 * whose mover may no longer write where it went or whose late edit is unavailable.
 */
export function checkOneStoreEach({ name, replica }) {
  const { objects, stores, identity } = replica
  const files = [...objects.all()].filter(
    (row) => row.slot && !row.local && kindOf(row.id) === 'file' && stores.mayWrite(row.store),
  )
  const isOwn = ({ version }) => identity.certificateOf(version.device).user.id === identity.user.id
  const movedByUser = (row) =>
    departuresIn([...replica.history.records(row, 'place')], winningPlace(row.state).value.journey).every(
      isOwn,
    )
  // Someone who may not write in the other store put the file back where it had been moved from.
  const wasPutBack = (row, other) => {
    const [journey, theirs] = [row, other].map(({ state }) => winningPlace(state).value.journey)
    const departures = departuresIn([...replica.history.records(row, 'place')], theirs)
    const heads = row.state.place.heads.map(({ dot }) => dot)
    const replaced = departures.length > 0 && departures.every(({ version }) => !heads.includes(version.dot))
    return replaced && !isVouchedFor(replica, row, journey, other)
  }
  // A late edit shows in the source, and whoever moved the file has since lost the right to write in the target.
  const moverWasOusted = (row, other) => {
    const { id, access } = stores.get(other.store)
    const place = winningPlace(row.state).value
    if (!isTrashed(place) || destinationOf(place, stores.get(row.store).id) !== id) return false
    const movers = departuresIn([...replica.history.records(row, 'place')], place.journey).map(
      ({ version }) => identity.certificateOf(version.device).user.id,
    )
    const isOusted = (user) => registerIn(access.members, user) && !writes(userRole(access, id, user))
    return movers.length > 0 && movers.every(isOusted)
  }
  // A late edit cannot follow its file without its bytes. `checkOutcome` judges whether they may be missing.
  const waitsForContent = (row, other) => {
    const [journey, theirs] = [row, other].map(({ state }) => winningPlace(state).value.journey)
    const belongsThere =
      theirs?.store === stores.get(other.store).id && compareMigrations(journey, theirs) <= 0
    const { heads, replaced } = other.state.body
    const isLate = ({ dot }) => !covers([...replaced, ...dotsOf(heads)], dot)
    const lacking = lackingBranches(row).flatMap(({ versions }) => versions)
    return belongsThere && row.store !== ROOT_STORE && lacking.some(isLate)
  }
  const staysInBoth = (row, other) =>
    wasSharedTwice(replica, row, other) ||
    [wasPutBack, moverWasOusted, waitsForContent].some((holds) => holds(row, other) || holds(other, row))
  const twice = files.find((row) =>
    files.some(
      (other) =>
        other.id === row.id &&
        other.store < row.store &&
        (other.store !== ROOT_STORE || movedByUser(row)) &&
        !staysInBoth(row, other),
    ),
  )
  assert.ok(!twice, `${name} shows ${twice?.slot.name} (${twice?.id}) in two stores`)
}
