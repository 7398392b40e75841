import type { Job } from '../base/jobs.js'
import { Signal } from '../base/signal.js'
import { scan, type Table } from '../db/database.js'
import type { Context } from '../log/context.js'
import type { Identity } from '../log/identity.js'
import { keyOf, refOf, storeKey, type Ref } from '../log/keys.js'
import type { PresenceChoice } from '../log/report.js'
import type { Stores } from '../log/stores.js'
import { userRole } from '../members/access.js'
import {
  bodyKey,
  branchesOf,
  plainBranch,
  seenBodyOf,
  type Branch,
  type SeenBody,
} from '../model/branches.js'
import type { Content } from '../model/content.js'
import { ROOT, type StoreNumber, type UserId } from '../model/ids.js'
import { IGNORE_FILE } from '../model/ignore-rules.js'
import type { Body } from '../model/object.js'
import { seenByDeleters } from '../model/places.js'
import type { Version } from '../model/register.js'
import { AvailabilityLog } from './availability-log.js'
import { ContentQueue } from './content-queue.js'
import { KeptContent } from './kept.js'
import type { Objects } from './objects.js'
import { amended, isFolder, type Presence, type Row } from './rows.js'

const REVIEW_STEP = 256

export function isHeld(row: Row, body: Body): boolean {
  return body.content.size === 0 || (row.held?.includes(bodyKey(body)) ?? false)
}

export function lackingBranches(row: Row): Branch[] {
  return row.slot ? branchesOf(row.state).filter(({ version }) => !isHeld(row, version.value)) : []
}

/** Which content this device has, and which it has chosen to keep. */
export class LocalContent {
  readonly queue: ContentQueue
  readonly availability: AvailabilityLog
  readonly kept: KeptContent
  /** After the transaction: what this device has chosen to keep has changed. */
  readonly chose = new Signal()
  /** Inside the transaction: content that this device wrote has come into another store or object. */
  readonly returned = new Signal<[Ref, Content]>()
  readonly reviewer: Job
  /** On a server of a farm: which files are assigned to it, and which others it has handed over. */
  assignment: { wants(row: Row): boolean; hasReleased(row: Row): boolean } | undefined

  private readonly choices: Table<Presence>
  /** Folders whose descendants may have another presence now, each with the last name done. */
  private readonly reviews: Table<string>

  constructor(
    private readonly context: Context,
    private readonly objects: Objects,
    private readonly identity: Identity,
    private readonly stores: Stores,
  ) {
    const { database } = context
    this.queue = new ContentQueue(context, objects)
    this.availability = new AvailabilityLog(context)
    this.kept = new KeptContent(context)
    this.choices = database.table('presence marks')
    this.reviews = database.table('reviews')
    this.reviewer = context.jobs.addResumable('work out which files to fetch', () => this.reviewStep())
    objects.rowChanged.on((before, after) => {
      if (before && !after) this.release(before)
      if (after?.presence !== before?.presence) database.afterCommit(() => this.chose.emit())
      if (after?.presence && after.presence !== before?.presence)
        this.choices.put(keyOf(after), after.presence)
      else if (before?.presence && !after?.presence) this.choices.delete(keyOf(before))
    })
  }

  /** Whether this device has these bytes, or some of them, and may not drop them without a receipt. */
  isCopy(row: Row, body: Body): boolean {
    return (
      body.content.size > 0 && (!!row.local || isHeld(row, body) || this.kept.has(row.store, body.content))
    )
  }

  /** Expulsion of any ancestor wins; otherwise the nearest choice holds. */
  presenceOf(row: Row): Presence {
    if (this.assignment?.hasReleased(row)) return 'expelled'
    let nearest: Presence | undefined
    const lineage = [...this.objects.lineage(row)]
    // A folder above it may have yet to arrive.
    if (lineage.at(-1)?.id !== ROOT) lineage.push(...this.objects.lineage(this.objects.rootFolder(row.store)))
    for (const { presence } of lineage) {
      if (presence === 'expelled') return presence
      nearest ??= presence
    }
    return nearest ?? 'pinned'
  }

  /** Even on demand: nobody else has a local-only file, and rules are needed before anyone reads them. */
  isAlwaysKept(row: Row): boolean {
    return !!row.local || row.slot?.name === IGNORE_FILE
  }

  setPresence(row: Row, presence: Presence | undefined): void {
    const marked = this.objects.put(amended(row, { presence }))
    this.objects.put(this.reviewed(marked))
    this.scheduleReview(marked)
  }

  /** Sets a presence in the middle of a merge, when the tree cannot be walked yet. */
  choose(row: Row, presence: Presence): void {
    this.scheduleReview(this.objects.put(amended(row, { presence })))
  }

  /** Whether nothing has been expelled, evicted or pinned. */
  get keepsAll(): boolean {
    return this.choices.range({ limit: 1 }).length === 0
  }

  choicesIn(store: StoreNumber): PresenceChoice[] {
    return [...scan(this.choices, storeKey(store))].map(([key, presence]) => ({
      id: refOf(key).id,
      presence,
    }))
  }

  chosenAs(presence: Presence): Row[] {
    return [...scan(this.choices)]
      .filter(([, choice]) => choice === presence)
      .map(([key]) => this.objects.reload(refOf(key)))
  }

  /** Brings `shown`, `held` and the queue in line with the row's state. The caller stores the result. */
  reviewed(row: Row): Row {
    if (isFolder(row)) return row
    const branches = row.slot ? branchesOf(row.state) : []
    const plain = plainBranch(this.showable(row, branches), this.identity.device, row.shown)
    if (!plain)
      return amended(this.release(row), {
        shown: undefined,
        held: undefined,
        bringers: undefined,
      })

    const lacking = lackingBranches(row)
    const presence = lacking.length === 0 ? 'pinned' : this.presenceOf(row)
    const chosen = presence === 'pinned' || (presence === 'on-demand' && this.isAlwaysKept(row))
    const pinned = chosen && (lacking.length === 0 || (this.assignment?.wants(row) ?? true))
    let shown = seenBodyOf(plain)
    if (pinned && row.shown && !isHeld(row, shown.body) && isHeld(row, row.shown.body)) {
      shown = this.refreshed(row.shown, branches)
    }
    const keys = [...branches.map(({ key }) => key), bodyKey(shown.body)]
    const held = [...new Set(row.held)].filter((key) => keys.includes(key))
    const absent = lacking.map(({ key }) => key)
    const bringers = absent.length > 0 ? row.bringers?.filter(({ key }) => absent.includes(key)) : undefined
    const same = isSameSeenBody(shown, row.shown) && held.length === row.held?.length && !row.bringers
    return this.queue.requeued(
      same ? row : amended(row, { shown, held, bringers }),
      pinned ? absent.join() : '',
    )
  }

  /** Notes who delivered a version. One that this device wrote has come from another object, and may be here alone. */
  brought(row: Row, version: Version<Body>, user: UserId): Row {
    const { device, value } = version
    const key = bodyKey(value)
    const own = device === this.identity.device
    if ((this.stores.all().length === 1 && !own) || isHeld(row, value)) return row
    const isHere = (): boolean => this.context.contents.chunks.isIn(value.content.hash, row.store)
    if (own && (user === this.identity.user.id || isHere())) {
      this.kept.add(row, version)
      this.returned.emit(row, value.content)
      return this.broughtHere(row, [key])
    }
    return amended(row, { bringers: [...(row.bringers ?? []), { key, user }] })
  }

  /** Notes that this device brought these branches, so chunks of any store may serve for them. The caller stores it. */
  broughtHere(row: Row, keys: readonly string[]): Row {
    const user = this.identity.user.id
    return amended(row, { bringers: [...(row.bringers ?? []), ...keys.map((key) => ({ key, user }))] })
  }

  /** The branches that are here whole or that the user brought. A file that moves on at once has only the latter. */
  trustedKeys(row: Row): string[] {
    const brought = (row.bringers ?? []).filter(({ user }) => user === this.identity.user.id)
    return [...new Set([...(row.held ?? []), ...brought.map(({ key }) => key)])]
  }

  /**
   * Whether a chunk that belongs to `owners` may serve for a branch in the row's store. Only if whoever brought
   * the branch could read the chunk anyway: otherwise naming a hash would be a way to get its bytes.
   */
  mayReuse(row: Row, key: string, owners: readonly StoreNumber[]): boolean {
    const reads = (user: UserId, number: StoreNumber): boolean => {
      const store = this.stores.get(number)
      return user === this.identity.user.id || (!!store && !!userRole(store.access, store.id, user))
    }
    return !!row.bringers?.some((it) => it.key === key && owners.some((owner) => reads(it.user, owner)))
  }

  /** Notes that a branch is here whole. */
  hold(ref: Ref, key: string): void {
    const row = this.objects.reload(ref)
    this.objects.put(
      this.reviewed(this.availability.announced(amended(row, { held: [...(row.held ?? []), key] }))),
    )
  }

  /** Gives up content of a file, old or current. Call it only with another device's receipt, or when forced. */
  letGo(row: Row, contents: readonly Content[]): void {
    for (const content of contents) this.kept.release(row.store, content)
    const keys = contents.map((content) => bodyKey({ content }))
    // A branch that has been here whole may be put together again from the chunks of any store.
    const vouched = this.broughtHere(row, row.held?.filter((key) => keys.includes(key)) ?? [])
    const rest = amended(vouched, { held: row.held?.filter((key) => !keys.includes(key)) })
    const stays = rest.held?.length || rest.state.body?.heads.some(({ value }) => this.isCopy(rest, value))
    this.objects.put(this.reviewed(stays ? rest : this.release(rest)))
  }

  /** Takes a row out of the queue and the log of gains. */
  release(row: Row): Row {
    return this.availability.withdrawn(this.queue.requeued(row, ''))
  }

  /** Call when a folder may have come under another presence. */
  reviewBeneath(row: Row): void {
    if (isFolder(row) && !this.keepsAll) this.scheduleReview(row)
  }

  private scheduleReview(row: Row): void {
    if (!isFolder(row)) return
    this.reviews.put(keyOf(this.objects.inner(row)), '')
    this.reviewer.wake()
  }

  private reviewStep(): boolean {
    const [job] = this.reviews.range({ limit: 1 })
    if (!job) return false
    const folder = refOf(job[0])
    let left = REVIEW_STEP
    for (const [{ name }, ids] of this.objects.slotsIn(folder, job[1] || undefined)) {
      for (const id of ids) {
        const row = this.objects.reload({ store: folder.store, id })
        if (isFolder(row)) this.reviews.put(keyOf(this.objects.inner(row)), '')
        else if (row.queued || lackingBranches(row).length > 0) this.objects.put(this.reviewed(row))
      }
      if (--left === 0) {
        this.reviews.put(job[0], name)
        return true
      }
    }
    this.reviews.delete(job[0])
    return true
  }

  /**
   * The branches that may take the plain name. A late edit brings a deleted file back with the branch that was
   * deleted, whose content may have expired everywhere. That branch counts only if its content is here.
   */
  private showable(row: Row, branches: Branch[]): Branch[] {
    if (branches.length < 2) return branches
    const deleted = seenByDeleters(row.state)
    const showable = branches.filter(
      ({ version: { value }, versions }) =>
        isHeld(row, value) || this.isCopy(row, value) || versions.some(({ dot }) => !deleted.has(dot)),
    )
    return showable.length > 0 ? showable : branches
  }

  /** A snapshot whose bytes are still a branch stands for all of that branch's versions. */
  private refreshed(shown: SeenBody, branches: Branch[]): SeenBody {
    const same = branches.find(({ key }) => key === bodyKey(shown.body))
    return same ? seenBodyOf(same) : shown
  }
}

function isSameSeenBody(a: SeenBody, b: SeenBody | undefined): boolean {
  return a.dots.length === b?.dots.length && a.dots.every((dot, index) => dot === b.dots[index])
}
