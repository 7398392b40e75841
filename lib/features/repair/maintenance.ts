import type { Call } from '../../base/call.js'
import { count } from '../../base/count.js'
import { pacer, type Pace } from '../../base/pace.js'
import type { Storage } from '../../content/storage.js'
import { DatabaseDamage } from '../../db/records.js'
import { LOST_RECORDS } from '../../db/recovery-copy.js'
import { isClearing, type Store } from '../../log/stores.js'
import type { SnapshotStore } from '../../snapshots/snapshot-store.js'
import type { Fetcher } from '../../sync/collector/collector.js'
import type { Uses } from '../../tree/replica.js'
import type { Row } from '../../tree/rows.js'
import type { Settings } from '../../tree/settings.js'
import { Checker, type DamageCause, type Fault, type Finding } from './checker.js'
import { Exporter, type Exported } from './exporter.js'
import { LogRepairer, type LogSources } from './log-repairer.js'
import { badChunksIn, Repairer } from './repairer.js'

type Parts = Uses<
  | 'identity'
  | 'objects'
  | 'rows'
  | 'feed'
  | 'stores'
  | 'history'
  | 'localContent'
  | 'memberLog'
  | 'tree'
  | 'entries'
  | 'log'
>

export interface Checked {
  objects: number
  chunks: number
  /** What is wrong now. */
  damage: Finding[]
  repaired: Finding[]
  /** The kinds of `damage`, each once. */
  causes: DamageCause[]
}

/** The disk counts as full when it has no room for the largest write that the kernel makes. */
const FULL_BYTES = 1024 * 1024
const LOST_PROBLEM =
  'Some records were lost when the database was rebuilt, so files or their latest changes may be missing. ' +
  `No disk space is freed until you have checked your files and deleted data/${LOST_RECORDS} in the home.`
const FETCH_CHUNKS = 32

/** Runs `fsck` and `export`, inside a daemon or on a home that is not mounted. */
export class Maintenance {
  readonly repairer: Repairer

  constructor(
    private readonly replica: Parts,
    private readonly storage: Storage,
    private readonly snapshots: SnapshotStore,
    private readonly fetcher: Fetcher,
    private readonly sources: LogSources,
    jobs = replica.jobs,
  ) {
    this.repairer = new Repairer(replica, jobs)
  }

  async fsck(repair: boolean, call: Call): Promise<Checked> {
    const { storage } = this
    const { integrity } = storage
    const pace = pacer(this.replica.env.clock, call.signal)
    const checker = new Checker(this.replica, (store) => this.logOf(store, pace), this.repairer, call, pace)
    call.progress('Checking the database.')
    const copyWasDamaged = await this.checkDatabase(repair, pace)
    // While the database is damaged, a check or repair of the files would rest on records that cannot be trusted.
    const { found, left } = integrity.damage
      ? { found: [], left: [] }
      : await this.checkFiles(checker, repair, pace)
    if (repair) integrity.saveMended()

    const findingOf = ({ path, problem }: Fault): Finding => ({ path, problem })
    const damage = left.map(findingOf)
    const causes = new Set(left.map(({ cause }) => cause))
    const add = (cause: DamageCause, problem: string): void => {
      damage.push({ path: null, problem })
      causes.add(cause)
    }
    const failure = storage.failure()
    for (const name of storage.damagedJournals()) add('journal', journalProblem(name))
    if (failure) add('flush', failure.message)
    if (integrity.damage) add('database', databaseProblem(integrity.damage))
    if (integrity.copyIsDamaged) add('copy', 'The recovery copy of the database is damaged.')
    if (storage.lostRecords()) add('lost', LOST_PROBLEM)

    const remaining = new Set(left.map(({ path, problem }) => `${path}\0${problem}`))
    const repaired = found.filter(({ path, problem }) => !remaining.has(`${path}\0${problem}`)).map(findingOf)
    for (const finding of new Set(integrity.mended.splice(0)))
      repaired.push({ path: null, problem: `the database (${finding}), from its recovery copy` })
    if (copyWasDamaged && !integrity.copyIsDamaged)
      repaired.push({ path: null, problem: 'the recovery copy of the database' })
    return { objects: checker.objects, chunks: checker.chunks, damage, repaired, causes: [...causes] }
  }

  /** `exported` is given the leftovers that were written whole. */
  async export(destination: string, call: Call, exported?: (leftovers: Row[]) => void): Promise<Exported> {
    const exporter = new Exporter(this.replica, this.fetcher, destination, call)
    const result = await exporter.run()
    exported?.(exporter.leftovers)
    if (this.storage.damagedJournals().length > 0) result.causes.push('journal')
    return result
  }

  /** Returns whether the recovery copy was damaged. Damage to the database itself is mended as it is found. */
  private async checkDatabase(repair: boolean, pace: Pace): Promise<boolean> {
    const { integrity } = this.storage
    const run = async (steps: Iterable<unknown>): Promise<void> => {
      for (const _ of steps) await pace(Infinity)
    }
    try {
      await run(integrity.audit())
    } catch (error) {
      if (!(error instanceof DatabaseDamage)) throw error
    }
    await run(integrity.auditCopy())
    const { copyIsDamaged } = integrity
    if (repair) await run(integrity.renewCopy())
    return copyIsDamaged
  }

  /** Returns the faults that were found, and those that are left after the repair, if there is one. */
  private async checkFiles(
    checker: Checker,
    repair: boolean,
    pace: Pace,
  ): Promise<Record<'found' | 'left', Fault[]>> {
    const { contents, database, objects, stores } = this.replica
    await checker.readChunks()
    const found = await checker.findFaults()
    const lostRecords = this.storage.lostRecords()
    if (!repair || (found.length === 0 && !lostRecords)) return { found, left: found }

    // If a file's hash names no chunk that is known to be damaged, the hash itself may have a flipped bit.
    const suspects = found.flatMap(({ lacks }) =>
      lacks && !contents.chunks.isDamaged(lacks.content.hash) ? lacks.row : [],
    )
    for (const store of stores.all()) {
      const files = suspects.filter((row) => row.store === store.number)
      if (files.length > 0) await this.logOf(store, pace).correctContent(files)
    }
    for (const { repair, lacks } of found) {
      if (repair) database.transact(repair)
      if (lacks) await this.fetchBadChunks(lacks, pace)
    }
    if (lostRecords) {
      for (const store of stores.all()) if (!isClearing(store)) await this.logOf(store, pace).replay()
      for (const { repair } of await checker.findFaults()) if (repair) database.transact(repair)
    }
    const recordsAreSound = found.every(({ cause }) => cause !== 'records')
    for (const store of new Set(found.flatMap(({ store }) => store ?? [])))
      await this.logOf(store, pace).repair(recordsAreSound)
    await this.repairer.runNow()
    await database.durable()

    // The repair took the name of each lost object out of its folder, so the second check cannot find it again.
    const gone = found.filter(({ lost }) => lost && !objects.get(lost))
    return { found, left: [...gone, ...(await checker.findFaults())] }
  }

  private logOf(store: Store, pace: Pace): LogRepairer {
    return new LogRepairer(this.replica, this.snapshots, this.sources, store, pace)
  }

  private async fetchBadChunks({ row, content, whole }: Required<Fault>['lacks'], pace: Pace): Promise<void> {
    const fetch = this.fetcher(row)
    const tried = new Set<string>()
    // An index chunk that has been fetched may name further chunks that are damaged, so this goes round again.
    for (;;) {
      const all = await badChunksIn(this.replica.contents, content, whole, pace)
      const bad = all.filter(({ hash }) => !tried.has(hash))
      if (bad.length === 0) return
      for (const { hash } of bad) tried.add(hash)
      // The second check reports the chunks that cannot be fetched.
      while (bad.length > 0) await fetch(bad.splice(0, FETCH_CHUNKS)).catch(() => undefined)
    }
  }
}

/** What `status` has to say of the disk that holds the home. */
export function* diskProblems(storage: Storage, settings: Settings): Generator<string> {
  const { damage, mended, hasCopy } = storage.integrity
  const failure = storage.failure()
  if (failure) yield failure.message
  if (storage.space().freeBytes < FULL_BYTES) yield fullDisk(settings.get('history-days'))
  yield* storage.damagedJournals().map(journalProblem)
  if (damage) yield databaseProblem(damage)
  if (!damage && mended.length > 0)
    yield 'The database was damaged, and has been mended. Check the disk, and run `bbfs fsck`.'
  if (!damage && !hasCopy)
    yield 'The recovery copy of the database is not whole. Make sure that its disk has room, and run `bbfs fsck --repair`.'
  if (storage.lostRecords()) yield LOST_PROBLEM
}

function journalProblem(name: string): string {
  return (
    'A journal was damaged, and the last changes before a restart may be missing. ' +
    `Check your latest work, then delete data/${name} in the home.`
  )
}

function databaseProblem(finding: string): string {
  return (
    `The database is damaged (${finding}), and could not be mended while in use. ` +
    'Make sure that its disk has room, unmount, and run `bbfs fsck --repair`.'
  )
}

function fullDisk(days: number): string {
  const full =
    'The disk that holds the home is full, so no file can be written or fetched. ' +
    'Make room on it, or see `bbfs evict`.'
  if (days === 0) return full
  return (
    `${full} Deleted files and old versions keep their space for ${count(days, 'day')}: to drop them all ` +
    `from this device now, run \`bbfs config history-days 0\`, then \`bbfs config history-days ${days}\`.`
  )
}
