/** Looks into a device without changing it: nothing here fetches, publishes or touches a cache of content. */
import { hasLeft } from '../../dist/log/stores.js'

export const userOf = (machine) => machine.replica.identity.user.id

export const within = (path, folder) => folder === '' || `${path}/`.startsWith(`${folder}/`)

/** The devices that people work on, which is all but the Team Servers. */
export const desktops = (world) => world.machines.filter(({ server }) => !server)

/** A version of a file's body, with the `size` and `mtime` by which the ledger knows it. */
export const described = ({ dot, value: { content, mtime } }) => ({ size: content.size, mtime, content, dot })

export const branchesIn = (row) => row.state.body?.heads.map(described) ?? []

export const rowsOn = ({ replica }) => [...replica.objects.all()]

/** Every branch of every file in the tree, expelled ones too. */
export const filesOn = (machine) => rowsOn(machine).flatMap((row) => (row.slot ? branchesIn(row) : []))

/** Every version that the device lists, current or not. */
export const historyOn = (machine) =>
  rowsOn(machine).flatMap((row) => machine.replica.history.bodies(row).map(described))

/** The stores that `status` lists, with the empty path for the user's own. */
export const storesOn = ({ api }) =>
  api.status().stores.map((it, index) => (index ? it : { ...it, path: '' }))

/** Of those stores, the one that holds a path. */
export const storeAt = (stores, path) => stores.findLast((store) => within(path, store.path))

/** Whether, as far as `machine` knows, `other` is a member of a store that `machine` has. */
export function counts(machine, other, storeId) {
  const { stores } = machine.replica
  const store = stores.byId(storeId)
  return (
    !!store &&
    !hasLeft(store) &&
    !store.dismissedBy &&
    !!stores.roleOf(store, other.replica.identity.certificate)
  )
}

/** Whether two devices hold the same entries of a member log, and yet differ on which of them stand. */
export function areSplit(one, other, storeId) {
  const [ours, theirs] = [one, other].map(({ replica }) => replica.memberLog.of(replica.stores.byId(storeId)))
  return ours.heads.join() === theirs.heads.join() && ours.digest !== theirs.digest
}

/** Whether two devices exchange a store: each takes both for members, and they are on one side of any split. */
export const exchange = (one, other, storeId) =>
  [one, other].every((machine) => counts(machine, one, storeId) && counts(machine, other, storeId)) &&
  !areSplit(one, other, storeId)

/** Whether the device has every chunk of a content, and may serve it in the store if one is given. */
export function holds({ replica: { contents, stores } }, content, storeId) {
  const { chunks } = contents
  for (const { hash } of contents.walk(content)) {
    if (chunks.sizeOf(hash) === undefined || chunks.isDamaged(hash)) return false
    if (storeId && !chunks.isIn(hash, stores.byId(storeId).number)) return false
  }
  return true
}
