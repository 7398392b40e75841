/** A virtual machine that is reverted with its memory, and so uses commit numbers and dots a second time. */
import { isDeepStrictEqual } from 'node:util'
import { countMissing } from '../../dist/log/commit.js'
import { deviceOf } from '../../dist/members/certificates.js'
import { skip } from './actions.js'
import { branchesIn, holds, rowsOn, userOf } from './inspect.js'
import { isFolder } from './kernel.js'
import { openOn } from './programs.js'

/**
 * Every device counts on an author to keep its own work, and the witness cannot know that the author's disk has been
 * rolled back. So the revert has destroyed a version that only the witness holds, if the witness then drops it by its
 * ordinary rules: its user leaves the share, or the commit is refused and it may not sign that again.
 * This returns a test of that, for the end of the run.
 */
function doomOf(machine, witness, { dot, content }) {
  const { log, stores, identity } = machine.replica
  const row = rowsOn(machine).find((it) => it.slot && branchesIn(it).some((head) => head.dot === dot))
  if (!row) return undefined
  const store = stores.get(row.store)
  const isOwn = ({ writer }) => deviceOf(log.certificateOf(store, writer)) === identity.device
  const written = log.knowledge(store).filter(isOwn)
  const couldWrite = witness.replica.stores.mayWrite(witness.replica.stores.byId(store.id)?.number)
  const [authorsCuts, holdersCuts] = [machine, witness].map((it) => laterCutsOf(it, store.id))
  const isRefused = () =>
    userOf(machine) !== userOf(witness) &&
    authorsCuts().some(({ commits }) => countMissing(written, commits) > 0) &&
    (!couldWrite || holdersCuts().length > 0)
  const before = witness.calls.length
  const isDropped = () =>
    witness.calls.includes('leave', before) && !machine.world.machines.some((it) => holds(it, content))
  return () => isRefused() || isDropped()
}

/** Returns a function that lists the cuts of the machine's work that it has not heard of by now. */
function laterCutsOf(machine, storeId) {
  const { certificate } = machine.replica.identity
  const cutsOn = ({ replica: { stores, memberLog } }) =>
    stores.byId(storeId) ? memberLog.of(stores.byId(storeId)).cutsOf(certificate) : []
  const known = cutsOn(machine)
  const copiesOf = (cut, cuts) => cuts.filter((it) => isDeepStrictEqual(it, cut)).length
  return () =>
    machine.world.machines
      .map(cutsOn)
      .flatMap((cuts) => cuts.filter((cut) => copiesOf(cut, cuts) > copiesOf(cut, known)))
}

/**
 * The machine is saved, writes, tells one peer, is reverted, and writes to the same files again. The network is left
 * in pieces, so that the two sides of the fork spread to different devices.
 */
async function revert(turn) {
  const { run, world, machine, ledger, dice } = turn
  if (openOn(run, machine).length > 0 || run.ranShort.has(machine) || run.damaged.has(machine)) skip()
  const witness = turn.other()
  const paths = [turn.file(), turn.newPath()]
  const writeSome = async () => {
    for (let left = 1 + dice.below(3); left > 0; left--) {
      const path = dice.pick(paths)
      if (isFolder(machine.kernel.stat(path) ?? { mode: 0 })) continue
      await turn.write(path)
      await machine.publish()
      await world.time.run(100)
    }
  }
  // All that the machine has promised or passed on must lie before the moment that it returns to.
  await turn.write(paths[0])
  await world.meet(machine, witness)
  const restore = machine.save()
  const before = ledger.versions.length
  await writeSome()
  await world.meet(machine, witness)

  // What reached no other device goes with the revert. If the witness heard of it, it still replaces what it was made from.
  const heard = rowsOn(witness).flatMap(branchesIn)
  for (const version of ledger.versions.slice(before)) {
    const branch = heard.find((it) => ledger.candidates(it).includes(version))
    if (branch && holds(witness, branch.content)) {
      version.wentWithRevert = doomOf(machine, witness, branch)
      continue
    }
    if (branch) ledger.gaveUp(branch)
    Object.assign(version, { owed: false, reverted: true })
  }
  await restore()
  await writeSome()
  return `${paths.join(' and ')}, known to ${witness.name}`
}

export const REVERTS = { 'revert with memory': [1, revert] }
