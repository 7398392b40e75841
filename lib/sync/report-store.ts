import { LRUCache } from 'lru-cache'
import { scan, type Database, type Table } from '../db/database.js'
import type { Identity } from '../log/identity.js'
import { readReport, type Report, type SignedReport } from '../log/report.js'
import type { DeviceId, StoreId } from '../model/ids.js'
import { MAX_TAGS } from './messages.js'

interface Summary {
  readonly revision: number
  readonly bytes: number
}

/** The cache counts reports by their encoded size. Decoded, they take several times as much. */
const CACHED_BYTES = 4 * 1024 * 1024
/** The room in each store for reports of devices whose certificates are unknown, which any member can make up. */
export const MAX_UNKNOWN_BYTES = 8 * 1024 * 1024

/** Keeps each device's latest report on each store. Only a summary of each stays in memory. */
export class ReportStore {
  private readonly table: Table<SignedReport>
  private readonly decoded = new LRUCache<string, Report>({ maxSize: CACHED_BYTES })
  private readonly summaries = new Map<StoreId, Map<DeviceId, Summary>>()

  constructor(
    private readonly database: Database,
    private readonly identity: Identity,
  ) {
    this.table = database.table('reports')
  }

  all(store: StoreId): ReadonlyMap<DeviceId, Summary> {
    return this.summariesIn(store)
  }

  signed(store: StoreId, device: DeviceId): SignedReport | undefined {
    return this.table.get(store + device)
  }

  get(store: StoreId, device: DeviceId): Report | undefined {
    const cached = this.decoded.get(store + device)
    if (cached) return cached
    const signed = this.signed(store, device)
    if (!signed) return undefined
    const report = readReport(signed)
    this.decoded.set(store + device, report, { size: signed.bytes.length })
    return report
  }

  /** Whether a report of this size may be kept, though its device's certificate is unknown. */
  hasRoomForUnknown({ store, device }: Report, bytes: number): boolean {
    const others = [...this.all(store)].filter(([id]) => id !== device && !this.identity.certificateOf(id))
    const taken = others.reduce((sum, [, summary]) => sum + summary.bytes, 0)
    return others.length < MAX_TAGS && taken + bytes <= MAX_UNKNOWN_BYTES
  }

  put(report: Report, signed: SignedReport): void {
    const { store, device, revision } = report
    this.database.transact(() => this.table.put(store + device, signed))
    this.summariesIn(store).set(device, { revision, bytes: signed.bytes.length })
    this.decoded.set(store + device, report, { size: signed.bytes.length })
  }

  private summariesIn(store: StoreId): Map<DeviceId, Summary> {
    let summaries = this.summaries.get(store)
    if (summaries) return summaries
    summaries = new Map()
    for (const [, signed] of scan(this.table, store, undefined, 1)) {
      const { device, revision } = readReport(signed)
      summaries.set(device, { revision, bytes: signed.bytes.length })
    }
    this.summaries.set(store, summaries)
    return summaries
  }
}
