import type { Call } from '../../base/call.js'
import { pacer } from '../../base/pace.js'
import type { Storage } from '../../content/storage.js'
import { DatabaseDamage } from '../../db/records.js'
import type { Fetcher } from '../../files/publisher.js'
import { isClearing } from '../../log/stores.js'
import type { SnapshotStore } from '../../snapshots/snapshot-store.js'
import type { Replica } from '../../tree/replica.js'
import { Checker, type Fault, type Finding } from './checker.js'
import { databaseProblem, journalProblem, LOST_PROBLEM } from './disk-problems.js'
import { Exporter, type Exported } from './exporter.js'
import { flawsIn } from './inspection.js'
import { LogRepairer, type LogSources } from './log-repairer.js'
import { correctContent, replayLog } from './log-replay.js'
import { Repairer } from './repairer.js'

export type DamageCause =
  | 'content'
  | 'old-version'
  | 'draft'
  | 'index'
  | 'log'
  | 'records'
  | 'journal'
  | 'flush'
  | 'database'
  | 'copy'
  | 'lost'

export interface Checked {
  objects: number
  chunks: number
  /** What is wrong now. */
  damage: Finding[]
  repaired: Finding[]
  /** The kinds of `damage`, each once. */
  causes: DamageCause[]
}

const FETCH_CHUNKS = 32

function findingOf({ path, problem }: Fault): Finding {
  return { path, problem }
}

function causeOf({ repair, lacks, old, past, draft, lost }: Fault): DamageCause {
  if (lost) return 'lost'
  if (lacks) return old ? 'old-version' : 'content'
  if (repair) return 'index'
  if (past) return 'log'
  return draft ? 'draft' : 'records'
}

/** `fsck` and `export`, the same inside a daemon and without one. */
export class Maintenance {
  readonly repairer: Repairer

  constructor(
    private readonly replica: Replica,
    private readonly storage: Storage,
    private readonly snapshotStore: SnapshotStore,
    private readonly fetcher: Fetcher,
    private readonly sources: LogSources,
    jobs = replica.jobs,
  ) {
    this.repairer = new Repairer(replica, jobs)
  }

  async fsck(repair: boolean, call: Call): Promise<Checked> {
    const { storage } = this
    const { integrity } = storage
    const checker = new Checker(this.replica, this.snapshotStore, this.repairer, call)
    const copyWasDamaged = await this.checkDatabase(repair, call)
    // Whatever else is checked or repaired would rest on records that cannot be trusted.
    const { found, left } = integrity.damage
      ? { found: [], left: [] }
      : await this.checkFiles(checker, repair, call)
    if (repair) integrity.saveMended()

    const damage = left.map(findingOf)
    const causes = new Set(left.map(causeOf))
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

  async export(destination: string, call: Call): Promise<Exported> {
    const result = await new Exporter(this.replica, this.fetcher, destination, call).run()
    if (this.storage.damagedJournals().length > 0) result.causes.push('journal')
    return result
  }

  /** Returns whether the recovery copy was damaged. Damage to the database itself is mended as it is found. */
  private async checkDatabase(repair: boolean, call: Call): Promise<boolean> {
    const { integrity } = this.storage
    const pace = pacer(this.replica.env.clock, call.signal)
    const run = async (steps: Iterable<unknown>): Promise<void> => {
      for (const _ of steps) await pace(Infinity)
    }
    call.progress('Checking the database.')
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

  private async checkFiles(
    checker: Checker,
    repair: boolean,
    call: Call,
  ): Promise<{ found: Fault[]; left: Fault[] }> {
    const { replica } = this
    await checker.readChunks()
    const found = await checker.findFaults()
    const lostRecords = this.storage.lostRecords()
    if (!repair || (found.length === 0 && !lostRecords)) return { found, left: found }
    await this.correctFiles(found, call)
    for (const fault of found) await this.repair(fault, call)
    if (lostRecords) await this.replayLogs(checker, call)
    await this.repairLogs(found, call)
    await this.repairer.mend()
    await replica.database.durable()
    // The name of a lost object has been taken out of its folder, so no check will find it again.
    const gone = found.filter(({ lost }) => lost && !replica.objects.get(lost))
    return { found, left: [...gone, ...(await checker.findFaults())] }
  }

  private async correctFiles(faults: readonly Fault[], call: Call): Promise<void> {
    const { replica, snapshotStore } = this
    const pace = pacer(replica.env.clock, call.signal)
    // A hash that leads to a chunk, even a damaged one, has no flipped bit.
    const unknown = faults.flatMap(({ lacks }) =>
      lacks && !replica.contents.chunks.isDamaged(lacks.content.hash) ? lacks.row : [],
    )
    for (const store of replica.stores.all()) {
      const files = unknown.filter((row) => row.store === store.number)
      if (files.length > 0) await correctContent(replica, snapshotStore, store, files, pace)
    }
  }

  private async replayLogs(checker: Checker, call: Call): Promise<void> {
    const { replica, snapshotStore } = this
    const pace = pacer(replica.env.clock, call.signal)
    for (const store of replica.stores.all())
      if (!isClearing(store)) await replayLog(replica, snapshotStore, store, pace)
    for (const { repair } of await checker.findFaults()) if (repair) replica.database.transact(repair)
  }

  private async repairLogs(faults: readonly Fault[], call: Call): Promise<void> {
    const { replica, snapshotStore, sources } = this
    const pace = pacer(replica.env.clock, call.signal)
    const recordsAreSound = faults.every((fault) => causeOf(fault) !== 'records')
    for (const store of new Set(faults.flatMap(({ past }) => past ?? [])))
      await new LogRepairer(replica, snapshotStore, sources, store, pace).run(recordsAreSound)
  }

  private async repair({ repair, lacks }: Fault, call: Call): Promise<void> {
    if (repair) this.replica.database.transact(repair)
    if (!lacks) return
    const pace = pacer(this.replica.env.clock, call.signal)
    const fetch = this.fetcher(lacks.row)
    const tried = new Set<string>()
    // A fetched index may reveal more damage beneath it.
    for (;;) {
      const all = await flawsIn(this.replica, lacks.content, lacks.whole, pace)
      const flaws = all.filter(({ hash }) => !tried.has(hash))
      if (flaws.length === 0) return
      for (const { hash } of flaws) tried.add(hash)
      // What cannot be fetched is reported by the check that follows.
      while (flaws.length > 0) await fetch(flaws.splice(0, FETCH_CHUNKS)).catch(() => undefined)
    }
  }
}
