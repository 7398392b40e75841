/** What must hold once every device has met every other and has pinned everything. */
import assert from 'node:assert/strict'
import { branchesIn, desktops, exchange, holds, rowsOn, storeAt, storesOn } from './inspect.js'
import { isFolder } from './kernel.js'

/**
 * Reads every file of a device. A file that gives EIO has no `version`. While the device is `lacking` a branch, the
 * file may also show an earlier version.
 */
async function survey(machine, ledger) {
  const { api, kernel, world, name } = machine
  const stores = storesOn(machine)
  const plainPaths = new Map(
    api.conflicts().flatMap(({ path, branches }) => branches.map((it) => [it.file, path])),
  )
  const entries = []
  for (const entry of kernel.walk()) {
    const path = plainPaths.get(entry.path) ?? entry.path
    // A shared folder's name belongs to the store around it.
    const store = storeAt(stores, path.slice(0, Math.max(0, path.lastIndexOf('/'))))
    const found = { ...entry, store: store.id, inStore: path.slice(store.path.length).replace(/^\//, '') }
    entries.push(found)
    if (isFolder(entry)) continue
    let bytes = await world.time
      .finish(kernel.read(entry.path))
      .catch((error) => (error.code === 'EIO' ? undefined : Promise.reject(error)))
    found.isView = path !== entry.path
    found.lacking = branchesIn(machine.row(path)).filter(({ content }) => !holds(machine, content))
    if (!bytes && found.lacking.length === 0 && isStuckDraft(machine, entry, ledger)) {
      bytes = Buffer.from((await machine.call('read', { path, offset: 0 })).data, 'base64')
      found.size = bytes.length
    }
    assert.ok(bytes || found.lacking.length > 0, `EIO from a file that is here: ${entry.path} on ${name}`)
    found.version = bytes && ledger.withBytes(bytes)
    assert.ok(!bytes || found.version, `wrong bytes: ${name} has ${bytes?.length} in ${entry.path}`)
  }
  return { machine, stores, entries }
}

/**
 * Whether the file shows writes on top of a version with a flipped bit, and `status` says that they are not published.
 * The version that the device has in common with the others is then the one that `bbfs cat` gives.
 */
function isStuckDraft({ api }, entry, ledger) {
  const hasRottenBase = ledger.candidates(entry).some(({ lineage }) => lineage.some(({ rotted }) => rotted))
  const told = `Changes to ${entry.path} are saved here but not published`
  return hasRottenBase && api.status().problems.some((problem) => problem.startsWith(told))
}

function outline({ entries }, storeId, ledger) {
  const lines = ({ inStore, size, version, lacking, isView }) => {
    if (!lacking) return `${inStore}/`
    if (lacking.length === 0) return `${inStore} ${size} #${ledger.versions.indexOf(version)}`
    return isView ? [] : lacking.map((branch) => `${inStore} ${branch.size} unavailable`)
  }
  return entries
    .filter(({ store }) => store === storeId)
    .flatMap(lines)
    .sort()
}

/**
 * Any two devices that exchange a store show the same tree in it, whoever their users are. A removed member or device
 * exchanges it with nobody, so its copy stays as it was.
 */
function checkEqualTrees(surveys, ledger) {
  for (const [index, one] of surveys.entries()) {
    for (const { id, path } of one.stores) {
      const other = surveys.slice(index + 1).find(({ machine }) => exchange(one.machine, machine, id))
      if (!other) continue
      const [mine, theirs] = [one, other].map((it) => outline(it, id, ledger))
      const odd = [mine.filter((it) => !theirs.includes(it)), theirs.filter((it) => !mine.includes(it))]
      assert.deepEqual(
        mine,
        theirs,
        `trees differ: in /${path}, ${one.machine.name} has [${odd[0]}] and ${other.machine.name} has [${odd[1]}]`,
      )
    }
  }
}

/**
 * A file may be unavailable only if no device that would serve it has it, and `status` must count it. There must also
 * be a cause: its holder has lost their rights, or a bit of it was flipped, or it was deleted or replaced on a device
 * whose history has expired since. The ledger still demands that whatever is owed can be read on some device.
 */
function checkUnavailable({ machine, stores, entries }, { world, ledger, rightsChanged, shortHistories }) {
  const hasCause = (version) =>
    rightsChanged ||
    version.reverted ||
    version.lineage.some(({ rotted }) => rotted) ||
    (shortHistories.size > 0 && (version.isCommon || version.givenUp || isReplaced(version)))
  const isReplaced = (version) => ledger.versions.some(({ parent }) => parent === version)
  for (const { id, path, missingFiles } of stores) {
    const files = entries.filter(({ store, lacking, isView }) => store === id && lacking?.length && !isView)
    const counted = `${machine.name} counts ${missingFiles} in /${path} and lacks [${files.map((it) => it.path)}]`
    assert.equal(missingFiles, files.length, `missing files are miscounted: ${counted}`)
    for (const [file, branch] of files.flatMap((it) => it.lacking.map((branch) => [it, branch]))) {
      const what = `${machine.name} lacks ${file.path} (${branch.size})`
      assert.ok(ledger.candidates(branch).some(hasCause), `a file is missing without cause: ${what}`)
      const holder = world.machines.find(
        (other) => other !== machine && exchange(machine, other, id) && holds(other, branch.content, id),
      )
      assert.ok(!holder, `a file was not fetched: ${what}, which ${holder?.name} has`)
    }
  }
}

/** A Team Server has the state of each store that it exchanges with a device, and every file that the device has. */
function checkServers(world) {
  for (const server of world.machines.filter((machine) => machine.server)) {
    for (const machine of desktops(world)) {
      for (const store of machine.replica.stores.all().filter(({ id }) => exchange(machine, server, id))) {
        const version = server.replica.version(server.replica.stores.byId(store.id))
        assert.equal(version, machine.replica.version(store), `a server differs from ${machine.name}`)
        const rows = rowsOn(machine).filter((row) => row.store === store.number && row.slot && !row.local)
        for (const { content, size } of rows.flatMap(branchesIn)) {
          const lacks = holds(machine, content, store.id) && !holds(server, content, store.id)
          assert.ok(!lacks, `a server lacks a file: ${size}, which ${machine.name} has`)
        }
      }
    }
  }
}

/** A server keeps the files of a user who has dismissed it, and enrolling it again brings them back. */
function leftOnServers(world, ledger) {
  return world.machines
    .filter(({ server }) => server)
    .flatMap((server) => {
      const { stores } = server.replica
      const isServed = ({ id }) => desktops(world).some((machine) => exchange(machine, server, id))
      return rowsOn(server)
        .filter((row) => row.slot && !isServed(stores.get(row.store)))
        .flatMap(branchesIn)
        .filter(({ content }) => holds(server, content))
        .flatMap((branch) => ledger.candidates(branch))
    })
}

/** The devices must be apart, so that no read fetches anything. */
export async function checkOutcome(run) {
  const { world, ledger } = run
  const surveys = []
  for (const machine of desktops(world)) surveys.push(await survey(machine, ledger))
  const found = surveys.flatMap(({ entries }) => entries.flatMap(({ version }) => version ?? []))
  const lost = ledger
    .lost([...found, ...leftOnServers(world, ledger)])
    .filter((version) => !hasRotted(version, ledger) && !version.wentWithRevert?.())
  assert.ok(lost.length === 0, `writes were lost: ${lost.join(', ')}`)
  for (const one of surveys) checkUnavailable(one, run)
  checkEqualTrees(surveys, ledger)
  checkServers(world)
}

/** Whether a bit was flipped in this version, in one that it was made from, or in one that has replaced it. */
function hasRotted(version, ledger) {
  return ledger.versions.some(
    (other) => other.rotted && (version.lineage.includes(other) || other.lineage.includes(version)),
  )
}
