import type { Shelf } from '../checkpoints/shelf.js'
import type { Call, Checked, DamageCause, Exported, Finding } from '../daemon/api.js'
import type { Replica } from '../replica/replica.js'
import type { Storage } from '../storage/storage.js'
import type { Fetcher } from '../vfs/publisher.js'
import { breather } from './breather.js'
import { Checker, type Fault } from './checker.js'
import { journalProblem } from './disk-problems.js'
import { Exporter } from './exporter.js'
import { flawsIn } from './inspection.js'
import { LogMender, type LogSources } from './log-mender.js'
import { Mender } from './mender.js'

const FETCH_CHUNKS = 32

function findingOf({ path, problem }: Fault): Finding {
  return { path, problem }
}

function causeOf({ repair, lacks, old, past, draft }: Fault): DamageCause {
  if (lacks) return old ? 'old-version' : 'content'
  if (repair) return 'index'
  if (past) return 'log'
  return draft ? 'draft' : 'records'
}

/** `fsck` and `export`, the same inside a daemon and without one. */
export class Maintenance {
  readonly mender: Mender

  constructor(
    private readonly replica: Replica,
    private readonly storage: Storage,
    private readonly shelf: Shelf,
    private readonly fetcher: Fetcher,
    private readonly sources: LogSources,
  ) {
    this.mender = new Mender(replica)
  }

  async fsck(repair: boolean, call: Call): Promise<Checked> {
    const checker = new Checker(this.replica, this.shelf, call)
    await checker.readChunks()
    const found = await checker.findFaults()
    let left = found
    if (repair && found.length > 0) {
      for (const fault of found) await this.repair(fault, call)
      await this.repairLogs(found, call)
      await this.mender.mend()
      await this.replica.database.durable()
      left = await checker.findFaults()
    }
    const remaining = new Set(left.map(({ path, problem }) => `${path}\0${problem}`))
    const failure = this.storage.failure()
    const journals = this.storage.damagedJournals()
    const general = [...journals.map(journalProblem), ...(failure ? [failure.message] : [])]
    const causes = new Set(left.map(causeOf))
    if (journals.length > 0) causes.add('journal')
    if (failure) causes.add('flush')
    return {
      objects: checker.objects,
      chunks: checker.chunks,
      damage: [...left.map(findingOf), ...general.map((problem) => ({ path: null, problem }))],
      repaired: found.filter(({ path, problem }) => !remaining.has(`${path}\0${problem}`)).map(findingOf),
      causes: [...causes],
    }
  }

  async export(destination: string, call: Call): Promise<Exported> {
    const result = await new Exporter(this.replica, this.fetcher, destination, call).run()
    if (this.storage.damagedJournals().length > 0) result.causes.push('journal')
    return result
  }

  private async repairLogs(faults: readonly Fault[], call: Call): Promise<void> {
    const { replica, shelf, sources } = this
    const breathe = breather(replica.env.clock, call.signal)
    const recordsAreSound = faults.every((fault) => causeOf(fault) !== 'records')
    for (const store of new Set(faults.flatMap(({ past }) => past ?? [])))
      await new LogMender(replica, shelf, sources, store, breathe).run(recordsAreSound)
  }

  private async repair({ repair, lacks }: Fault, call: Call): Promise<void> {
    if (repair) this.replica.database.transact(repair)
    if (!lacks) return
    const breathe = breather(this.replica.env.clock, call.signal)
    const fetch = this.fetcher(lacks.row)
    const tried = new Set<string>()
    // A fetched index may reveal more damage beneath it.
    for (;;) {
      const all = await flawsIn(this.replica, lacks.content, lacks.whole, breathe)
      const flaws = all.filter(({ hash }) => !tried.has(hash))
      if (flaws.length === 0) return
      for (const { hash } of flaws) tried.add(hash)
      // What cannot be fetched is reported by the check that follows.
      while (flaws.length > 0) await fetch(flaws.splice(0, FETCH_CHUNKS)).catch(() => undefined)
    }
  }
}
