/** A virtual machine that is reverted with its memory, and so uses commit numbers and dots a second time. */
import { skip } from './actions.js'
import { branchesIn, holds, rowsOn } from './inspect.js'
import { isFolder } from './kernel.js'
import { openOn } from './programs.js'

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
    if (branch && holds(witness, branch.content)) continue
    if (branch) ledger.gaveUp(branch)
    Object.assign(version, { owed: false, reverted: true })
  }
  await restore()
  await writeSome()
  return `${paths.join(' and ')}, known to ${witness.name}`
}

export const REVERTS = { 'revert with memory': [1, revert] }
