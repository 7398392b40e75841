import { must } from '../../base/assert.js'
import { ROOT_STORE } from '../../log/stores.js'
import { userRole, writes } from '../../members/access.js'
import type { ObjectId, StoreId } from '../../model/ids.js'
import { firstPlacesOfMigrations, type Claim, type ObjectCopy } from '../../model/migration.js'
import type { Exchange } from '../../sync/exchange.js'
import { lackingBranches } from '../../tree/holding.js'
import type { Replica } from '../../tree/replica.js'
import { BLANK } from '../../tree/row-layout.js'
import type { Row } from '../../tree/rows.js'

/** Finds an object's rows in this device's stores, and gives the facts about them that `decideMigration` needs. */
export class ObjectCopies {
  constructor(
    private readonly replica: Pick<Replica, 'stores' | 'objects' | 'history' | 'identity' | 'migrator'>,
    private readonly exchange: Pick<Exchange, 'isPulling'>,
  ) {}

  /** The copies that show in other stores, although only one store should have the object. */
  rivalsOf(row: Row): Row[] {
    const { stores, objects } = this.replica
    return stores.all().flatMap(({ number }) => {
      const other = number === row.store ? undefined : objects.get({ store: number, id: row.id })
      return other?.slot && !this.isSharedTwice(row, other) ? other : []
    })
  }

  /**
   * Aliases are followed only into the store that the object has left for. Any writer can add an alias, and could
   * otherwise tie a file of theirs to one in a store that they cannot write.
   */
  inOtherStores(row: Row): Map<StoreId, Row> {
    const { stores, objects, migrator } = this.replica
    const destination = migrator.destinationOf(row)
    const rows = new Map<StoreId, Row>()
    for (const store of stores.all().filter(({ number }) => number !== row.store)) {
      const ref = { store: store.number, id: row.id }
      const other =
        store.id === destination
          ? (migrator.copyInOtherStore(row, store) ?? { ...BLANK, ...ref })
          : objects.get(ref)
      if (other) rows.set(store.id, other)
    }
    return rows
  }

  /** `decided` is the copy that the decision is about. */
  describe(row: Row, decided = row): ObjectCopy {
    const { stores, objects } = this.replica
    const { id, access } = must(stores.get(row.store), 'a row is in a store')
    const isPrivate = row.store === ROOT_STORE
    return {
      store: id,
      ids: [row.id, ...(row.aliases ?? []), ...(access.founding ? [access.founding.folder] : [])],
      state: row.state,
      shows: !!row.slot,
      lacking: lackingBranches(row).flatMap(({ versions }) => versions.map(({ dot }) => dot)),
      claims: this.claimsOn(row),
      isPrivate,
      isWritable: stores.mayWrite(row.store),
      isPulling: this.exchange.isPulling(row.store),
      isLeft: !isPrivate && !objects.outer(objects.rootFolder(row.store)).slot,
      isSharedTwice: this.isSharedTwice(decided, row),
    }
  }

  private claimsOn(row: Row): Claim[] {
    const { stores, history, identity } = this.replica
    return firstPlacesOfMigrations(history.records(row, 'place')).map(({ migration, object, version }) => {
      const mover = identity.certificateOf(version.device)?.user.id
      const writable = stores.all().filter(({ id, access }) => mover && writes(userRole(access, id, mover)))
      return { migration, object, moverMayWriteIn: writable.map(({ id }) => id) }
    })
  }

  /** Whether both stores were made from one folder, or from two that each held the object. */
  private isSharedTwice(one: Row, other: Row): boolean {
    const { stores, objects } = this.replica
    const [first, second] = [one, other].map(({ store }) => stores.get(store)?.access.founding?.folder)
    if (!first || !second) return false
    const source = objects.get({ store: ROOT_STORE, id: one.id })
    const isIn = (id: ObjectId): boolean =>
      !!source && objects.isWithin(source, { store: ROOT_STORE, id: objects.resolve(ROOT_STORE, id) })
    return first === second || (isIn(first) && isIn(second))
  }
}
