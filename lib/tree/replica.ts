import type { Environment } from '../base/environment.js'
import type { Storage } from '../content/storage.js'
import { AccessLog } from '../log/access-log.js'
import { CommitLog } from '../log/commit-log.js'
import { Context } from '../log/context.js'
import { Identity, type Names } from '../log/identity.js'
import { Outbox } from '../log/outbox.js'
import { Stores, type Store } from '../log/stores.js'
import { storeVersion } from '../model/store-version.js'
import { Aliasing } from './aliasing.js'
import { Author } from './author.js'
import { AvailabilityLog } from './availability-log.js'
import { ChangeFeed } from './change-feed.js'
import { ContentQueue } from './content-queue.js'
import { Editor } from './editor.js'
import { Entries } from './entries.js'
import { Gaps } from './gaps.js'
import { Grants } from './grants.js'
import { History } from './history.js'
import { Inbox } from './inbox.js'
import { LocalContent } from './local-content.js'
import { MigrationFollower } from './migration-follower.js'
import { Migrator } from './migrator.js'
import { NameConflictResolver } from './name-conflict-resolver.js'
import { ObjectCopies } from './object-copies.js'
import { Objects, RowTables } from './objects.js'
import { Placement } from './placement.js'
import { Republisher } from './republisher.js'
import { RowWriter } from './row-writer.js'
import { ShareCopier } from './share-copier.js'
import { Tree } from './tree.js'

/**
 * What a class or function is given: the basic services of `Context`, and only the named parts of the replica.
 * The whole `Replica` goes only to the modules that wire others together, which eslint.config.js lists.
 */
export type Uses<Part extends keyof Replica = never> = Context & Pick<Replica, Part>

/** One device's copy of its stores. This class only builds the parts, which know nothing of the kernel or the network. */
export class Replica extends Context {
  readonly identity: Identity
  readonly tables: RowTables
  readonly objects: Objects
  readonly rows: RowWriter
  readonly feed: ChangeFeed
  readonly copies: ObjectCopies
  readonly stores: Stores
  readonly history: History
  readonly gaps: Gaps
  readonly placement: Placement
  readonly localContent: LocalContent
  readonly tree: Tree
  readonly entries: Entries
  readonly log: CommitLog
  readonly accessLog: AccessLog
  readonly outbox: Outbox
  readonly inbox: Inbox
  readonly grants: Grants
  readonly author: Author
  readonly editor: Editor
  readonly migrator: Migrator
  readonly shareCopier: ShareCopier
  readonly nameConflicts: NameConflictResolver
  readonly republisher: Republisher

  constructor(storage: Storage, env: Environment, names: Names) {
    super(storage.database, storage.contents, env)
    const identity = (this.identity = new Identity(this, names))
    const stores = (this.stores = new Stores(this, identity))
    const tables = (this.tables = new RowTables(this.database))
    const objects = (this.objects = new Objects(this, tables, stores))
    const history = (this.history = new History(this, objects))
    this.gaps = new Gaps(this, stores, objects, history)
    const feed = (this.feed = new ChangeFeed(this.database, env.log))
    const [queue, availability] = [new ContentQueue(this, objects), new AvailabilityLog(this)]
    const copies = (this.copies = new ObjectCopies(this.database, stores, objects))
    const rows = new RowWriter(tables, objects, stores, history, queue, availability, copies, feed)
    this.rows = rows
    const placement = (this.placement = new Placement(this.database, identity.device))
    const content = new LocalContent(this, objects, rows, identity, stores, queue, availability, placement)
    this.localContent = content
    const grants = (this.grants = new Grants(this, objects, content))
    const aliasing = new Aliasing(objects, rows, feed, content, history)
    const follower = new MigrationFollower(this, identity, stores, objects, copies, content, grants, history)
    const tree = (this.tree = new Tree(this, objects, rows, content, history, aliasing, follower))
    const entries = (this.entries = new Entries(identity, objects))
    const log = (this.log = new CommitLog(this.database))
    const accessLog = (this.accessLog = new AccessLog(this.database, identity, stores, log))
    const outbox = (this.outbox = new Outbox(this, identity, stores, log, accessLog))
    const author = (this.author = new Author(this, identity, objects, content, tree, outbox, grants))
    this.inbox = new Inbox(this, identity, stores, log, accessLog, tree)
    this.editor = new Editor(this, stores, objects, rows, tree, entries, log, outbox, author)
    this.nameConflicts = new NameConflictResolver(this, stores, objects, rows, tables.contested, author)
    this.republisher = new Republisher(this, stores, objects, rows, history, log, outbox)
    this.migrator = new Migrator(this, stores, objects, rows, history, author, grants, content)
    const { migrator } = this
    this.shareCopier = new ShareCopier(identity, stores, objects, rows, history, content, author, migrator)
    stores.open()
  }

  /** Devices that hold the same commits of a store get the same text here, whatever order the commits came in. */
  version(store: Store): string {
    return storeVersion(this.log.heads(store), this.objects.digest(store.number))
  }
}
