/**
 * Every table of the database. A table's name, its keys and the property names of its values are stored, so a change
 * to any of them needs a step in engine/upgrade. Tables that only older formats had are known only there.
 *
 * A table that is "in groups" is read and written through a GroupedTable.
 * A table with a record for every file should also be listed in packed-keys.ts.
 *
 * Each entry names its owner, the one class or function that opens it, and then gives `key → value`. A key's parts
 * are joined with nothing between them, and numbers in keys are written by `sortable`. The common parts are:
 *
 * - `store`: a store's number on this device. `storeId` is the id that all devices know it by.
 * - `log`: the number of a store's commit log. A store gets a new log when it starts over.
 * - `object`: `store` and an object's id.
 * - `slot`: `store`, a folder's id and a name in that folder.
 */
export const SCHEMA = {
  // content/
  'content.chunks': truth('ChunkStore', 'hash → ChunkRecord: where it lies, and who may be given it'),
  'content.drafts': truth(
    'ContentStore',
    'draft → DraftRecord: its size, and the content that it began from',
  ),
  'content.extents': truth('ContentStore', 'draft offset → Piece: where the bytes written there lie'),
  'content.roster': truth('Segments', 'segment → true, if its file ought to exist'),
  'content.segments': truth('Segments', "'' → the newest segment, and the oldest that may lack an fsync"),
  'content.totals': derived('Totals', 'name → number', ['content.chunks', 'content.drafts']),

  // log/: this device and its stores
  secrets: truth('Identity', "'device' → the seed of the device's key; 'kind' → 'server'"),
  cards: truth('Identity', 'device → Certificate'),
  counters: truth('Counters', 'name → the last number given out'),
  'own time': truth('OwnTime', "'' → Reading: the device's own count of time"),
  stores: truth('Stores', 'store → StoredStore'),
  contacts: truth('Stores', 'storeId user → true, if trusted until the member list arrives'),

  // log/: commits. Old commits are dropped, so what was learned from them counts as truth.
  outbox: pending('Outbox', 'store counter → ObjectRecord[]: local changes that are in no commit yet'),
  commits: truth('CommitLog', 'log position → SignedCommit'),
  'commits by writer': derived('CommitLog', 'log writer sequence → position', ['commits']),
  'rival commits': derived('CommitLog', 'log writer sequence id → position, if its number was used before', [
    'commits',
  ]),
  'last commits': truth('CommitLog', 'log writer → the id of its commit with the highest number'),
  'own writers': truth('Outbox', "log → OwnWriter: this device's writer, and the last commit that it signed"),
  'commits gone': truth('CommitLog', 'log writer → the last sequence that is known but no longer stored'),
  trails: truth(
    'CoveredCommits',
    'log writer → Trail: a part of the ids of the commits that snapshots cover',
  ),
  'covered rivals': truth('CoveredCommits', 'log → the same for covered commits that are on no trail'),
  knowledge: derived('CommitLog', 'log writer → the last sequence known', ['commits', 'commits gone']),
  writers: truth('CommitLog', 'log writer → WriterFacts: its certificate'),
  tips: truth('CommitLog', 'log → Tip: the heads and the length of the log'),
  'log marks': truth('CommitLog', 'log Milestone → the length of the log at that event'),
  "devices' progress": truth('DeviceProgress', 'log device → Progress: how much of the log it has'),
  introductions: truth('CommitAppender', 'storeId device storeId? → Introduction'),

  // log/: members
  'member entries': truth('MemberLog', 'storeId position → a SignedEntry, and when it arrived'),
  'prior members': truth(
    'MemberLog',
    'storeId → a SignedEntry with the list from before the store had a member log',
  ),

  // tree/: objects and names
  objects: truth('Objects', "object → Row: its joined records, and this device's own state for it"),
  slots: derived('Objects', 'slot → the ids that claim the name, winner first', ['objects']),
  aliases: derived('Objects', 'object → the id that it is an alias of', ['objects']),
  inodes: derived('Objects', 'inode → object, in groups', ['objects']),
  digests: derived('Objects', "store → the XOR of its objects' digests", ['objects']),
  conflicts: derived('Objects', 'object → true, if it is in conflict', ['objects']),
  displaced: derived('Objects', 'object → true, if the folder was moved to break a cycle', ['objects']),
  'presence marks': derived('Objects', 'object → the Presence that the user chose', ['objects']),
  'local candidates': derived('Objects', 'object → true, if local-only in a replicated folder', ['objects']),
  "tenants' anchors": derived('Objects', 'object → true, if an anchor in a root store', ['objects']),
  leftovers: derived('Objects', 'object → true, if a forgotten file that a server has yet to export', [
    'objects',
  ]),
  unplaced: pending('Objects', 'object → true, if it has content or entries, and neither a place nor a slot'),
  contested: pending('Objects', 'slot → true, until its candidates are aliased or ranked'),
  'awaited pulls': pending('NameConflictResolver', 'store → the device from which a pull is under way'),
  'deferred aliases': pending('NameConflictResolver', 'slot → true, to be aliased after that pull'),
  republishing: pending(
    'Republisher',
    'log → Progress: a store whose objects are being sent under its new id',
  ),
  'forks healed': truth('ForkHealer', 'log writer → how many commits it had when its dots were checked'),
  settings: truth('Settings', 'name → number'),

  // tree/: history
  history: truth('History', 'object type dot → Past: a version, and when it arrived'),
  trash: truth('History', 'object → when it was deleted, by own time'),
  ageing: derived('History', 'object → true, if it has something to expire', ['history', 'trash']),
  vacated: derived('History', 'slot id → true, if that object once had the name', ['history']),
  'unlisted history': truth('UnlistedHistory', 'log → Unlisted: history that is not fetched yet'),

  // tree/: which content is here
  kept: truth('KeptContent', 'store content → [id, dot, owed], if this may be the last copy'),
  reviews: pending('LocalContent', 'object → the last name in the folder whose presence is up to date'),
  queue: derived('ContentQueue', 'store sequence → Queued: an object with content to fetch', ['objects']),
  'queue lengths': derived('ContentQueue', 'store → number', ['queue']),
  announcements: derived('AvailabilityLog', 'store sequence → an object that gained content, in groups', [
    'objects',
  ]),
  grants: pending('Grants', 'counter → PendingGrant: content that another store is to serve too'),

  // sync/ and snapshots/. Stored names call a snapshot a checkpoint.
  acknowledged: truth('Announcer', 'log device → the last announcement that the peer has acknowledged'),
  reports: truth('ReportStore', 'storeId device → its latest SignedReport'),
  checkpoints: truth('SnapshotStore', 'log snapshot → its signed header, and its position in the log'),
  'checkpoint pages': truth('SnapshotStore', 'log hash → the bytes of a page'),
  cuts: truth('SnapshotStore', 'log → the position up to which commits may be dropped'),
  tallies: truth('SnapshotStore', 'log → Tally: the records since the last snapshot'),
  'checkpoints to apply': pending('Applier', 'log snapshot → PendingSnapshot: its store and signed header'),
  'pages applied': pending('Applier', 'log snapshot → how many of its pages are applied'),

  // files/
  edits: truth('savedEdits', 'draft → SavedEdit: what is needed to publish it after a crash'),
  relocations: pending('SubtreeMover', 'falling counter → FolderMove or ShareCopy'),

  // features/
  invitations: truth('Invitations', 'secret → Invitation'),
  retracting: pending(
    'Reverter',
    'store → a KnowledgeVector of further cuts, while commits are taken out of its log',
  ),
  'to rescue': pending('Reverter', 'object → Mark, until its invalid records are copied or signed again'),
  'to recompute': pending('Reverter', 'object → Mark, until its row is rid of invalid records'),
  'to revert whole': pending(
    'Reverter',
    'store → the last object listed, while all of them are being listed',
  ),
  leaving: pending('LeaveFinisher', 'store → Walk: how far the copying of its last copies has come'),
  'kept folders': truth('Rescuer', "storeId → Notice: the private folder that the user's work went to"),
  switches: truth('Connectivity', "'paused' → boolean"),
  strays: pending('ObjectCopies', 'object → true, if its migration may be unfinished'),
  cache: truth('OnDemandCache', 'counter → Fetched: chunks that were fetched for a reader'),
  'history horizon': truth('Expiry', "'time' or 'arrived' → that of the last change whose past has expired"),
  changes: derived('ChangeIndex', 'object scope writer → the last commit that changed it, in groups', [
    'commits',
  ]),
  'changes indexed': derived('ChangeIndex', 'log → the last position that is indexed', ['commits']),
  'last seen': truth('Status', 'device → when it was last connected'),
  released: truth('Placement', 'object → true, if its content was handed to other servers'),
  'damaged files': truth('Repairer', 'object → true, if its content was found damaged'),
  'mending due': pending('Repairer', "'' → true, until damaged chunks are traced to their files"),
  scrub: pending('Scrubber', "'' → Progress: when the round begins, and the last chunk read"),
  'adoption draft': pending('Importer', "'' → the draft being filled, to discard after a crash"),

  // engine/
  adopted: pending('adopt', 'hash of a path → the signature of the original that was copied'),
  'old member registers': truth(
    'upgradeMembers',
    'storeId user → the register that format 1 had for a member',
  ),
  'upgrades done': truth('upgradeReplica', 'step → true'),
}

export type TableName = keyof typeof SCHEMA

interface Description {
  readonly kind: 'truth' | 'pending' | 'derived'
  readonly owner: string
  readonly shape: string
  readonly sources?: readonly string[]
}

/** Nothing else on this device says what the table says. */
function truth(owner: string, shape: string): Description {
  return { kind: 'truth', owner, shape }
}

/** Truth about unfinished work, which resumes from the table after a restart. */
function pending(owner: string, shape: string): Description {
  return { kind: 'pending', owner, shape }
}

/** An index or a summary of the tables in `sources`. */
function derived(owner: string, shape: string, sources: readonly string[]): Description {
  return { kind: 'derived', owner, shape, sources }
}
