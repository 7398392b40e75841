import type { Environment } from '../base/environment.js'
import type { Storage } from '../content/storage.js'
import { CommitAppender } from '../log/commit-appender.js'
import { CommitLog } from '../log/commit-log.js'
import { Context } from '../log/context.js'
import { Identity, type Names } from '../log/identity.js'
import { MemberLog } from '../log/member-log.js'
import { Outbox } from '../log/outbox.js'
import { Stores, type Store } from '../log/stores.js'
import { storeVersion } from '../model/store-version.js'
import { Aliasing } from './aliasing.js'
import { Author } from './author.js'
import { ChangeFeed } from './change-feed.js'
import { Editor } from './editor.js'
import { Entries } from './entries.js'
import { AvailabilityLog, ContentQueue } from './file-sequences.js'
import { ForkHealer } from './fork-healer.js'
import { Grants } from './grants.js'
import { History } from './history.js'
import { Inbox } from './inbox.js'
import { LocalContent } from './local-content.js'
import { Migrator, ShareCopier } from './migrator.js'
import { NameConflictResolver } from './name-conflict-resolver.js'
import { MigrationFollower, ObjectCopies } from './object-copies.js'
import { Objects } from './objects.js'
import { Placement } from './placement.js'
import { Republisher } from './republisher.js'
import { RowWriter } from './row-writer.js'
import { Tree } from './tree.js'
import { UnlistedHistory } from './unlisted.js'

/**
 * What a class or function is given: the basic services of `Context`, and only the named parts of the replica.
 * The whole `Replica` goes only to the modules that wire others together, which eslint.config.js lists.
 */
export type Uses<Part extends keyof Replica = never> = Context & Pick<Replica, Part>

/**
 * One device's copy of its stores. This class only builds the parts, which know nothing of the kernel or the network.
 * Each part is built after all those that it uses.
 */
export class Replica extends Context {
  readonly identity: Identity
  readonly objects: Objects
  readonly rows: RowWriter
  readonly feed: ChangeFeed
  readonly copies: ObjectCopies
  readonly stores: Stores
  readonly history: History
  readonly unlisted: UnlistedHistory
  readonly placement: Placement
  readonly localContent: LocalContent
  readonly tree: Tree
  readonly entries: Entries
  readonly log: CommitLog
  readonly appender: CommitAppender
  readonly memberLog: MemberLog
  readonly outbox: Outbox
  readonly inbox: Inbox
  readonly grants: Grants
  readonly author: Author
  readonly editor: Editor
  readonly migrator: Migrator
  readonly shareCopier: ShareCopier
  readonly nameConflicts: NameConflictResolver
  readonly republisher: Republisher
  readonly forks: ForkHealer

  constructor(storage: Storage, env: Environment, names: Names) {
    super(storage.database, storage.contents, env)
    this.identity = new Identity(this, names)
    this.stores = new Stores(this, this.identity)
    const { identity, stores, database } = this
    this.objects = new Objects(this)
    this.history = new History(this)
    this.unlisted = new UnlistedHistory(this)
    this.feed = new ChangeFeed(database, env.log)
    const [queue, availability] = [new ContentQueue(this, this.objects), new AvailabilityLog(this)]
    this.copies = new ObjectCopies(this)
    this.rows = new RowWriter(this, this.objects.tables, queue, availability)
    this.placement = new Placement(database, identity.device)
    this.localContent = new LocalContent(this, queue, availability)
    this.grants = new Grants(this)
    this.tree = new Tree(this, new Aliasing(this), new MigrationFollower(this))
    this.entries = new Entries(identity, this.objects)
    this.log = new CommitLog(database)
    this.appender = new CommitAppender(database, identity, stores, this.log)
    this.memberLog = new MemberLog(this, identity, stores, this.log)
    this.outbox = new Outbox(this, identity, stores, this.log, this.appender, this.memberLog)
    this.author = new Author(this)
    this.inbox = new Inbox(this, identity, stores, this.log, this.appender, this.memberLog, this.tree)
    this.editor = new Editor(this)
    this.nameConflicts = new NameConflictResolver(this)
    this.republisher = new Republisher(this)
    this.forks = new ForkHealer(this)
    this.migrator = new Migrator(this)
    this.shareCopier = new ShareCopier(this)
    stores.open()
  }

  /** Devices that hold the same commits of a store get the same text here, whatever order the commits came in. */
  version(store: Store): string {
    return storeVersion(this.log.heads(store), this.objects.digest(store.number))
  }
}
