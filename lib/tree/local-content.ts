import type { Job } from '../base/jobs.js'
import type { Table } from '../db/database.js'
import { keyOf, refOf, type Ref } from '../log/keys.js'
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
import { ROOT, type Hash, type StoreNumber, type UserId } from '../model/ids.js'
import { IGNORE_FILE } from '../model/ignore-rules.js'
import type { Body } from '../model/object.js'
import { seenByDeleters } from '../model/places.js'
import { AvailabilityLog, ContentQueue } from './file-sequences.js'
import { KeptContent } from './kept.js'
import type { Uses } from './replica.js'
import {
  amended,
  BLANK,
  isFolder,
  isHeld,
  isQueued,
  lackingBranches,
  withHolding,
  type Presence,
  type Row,
} from './rows.js'

const REVIEW_STEP = 256

/**
 * Decides, for each file, which version shows on this device and which content is to be fetched. Every device has
 * every file's records. It has a file's content only if the file's presence asks for that, or a program has read it.
 */
export class LocalContent {
  readonly kept: KeptContent
  readonly reviewer: Job

  /** Folders whose files must be reviewed because their presence may have changed, each with the last name done. */
  private readonly reviews: Table<string>

  constructor(
    private readonly replica: Uses<'objects' | 'rows' | 'identity' | 'stores' | 'placement'>,
    readonly queue: ContentQueue,
    readonly availability: AvailabilityLog,
  ) {
    this.kept = new KeptContent(replica)
    this.reviews = replica.database.table('reviews')
    this.reviewer = replica.jobs.addResumable('work out which files to fetch', () => this.reviewStep())
  }

  /**
   * Whether this device may have a copy of a body's content: the file is local-only, or the content is held or kept.
   * Such a copy may not be dropped without a receipt.
   */
  isCopy(row: Row, body: Body): boolean {
    return (
      body.content.size > 0 && (!!row.local || isHeld(row, body) || this.kept.has(row.store, body.content))
    )
  }

  /** An object is expelled if any folder above it is. Otherwise the choice made nearest to it holds. */
  presenceOf(row: Row): Presence {
    const { placement, objects } = this.replica
    if (!placement.isAssignedHere(row) && placement.isReleased(row)) return 'expelled'
    let nearest: Presence | undefined
    const lineage = [...objects.lineage(row)]
    // If a folder above it has yet to arrive, the choice made for its store's root still applies.
    if (lineage.at(-1)?.id !== ROOT) lineage.push(...objects.lineage(objects.rootFolder(row.store)))
    for (const { presence } of lineage) {
      if (presence === 'expelled') return presence
      nearest ??= presence
    }
    return nearest ?? 'pinned'
  }

  /** Two kinds of file are kept even in an on-demand folder: a local-only file, which no peer has, and ignore rules. */
  isAlwaysKept(row: Row): boolean {
    return !!row.local || row.slot?.name === IGNORE_FILE
  }

  setPresence(row: Row, presence: Presence | undefined): void {
    const chosen = this.replica.rows.put(amended(row, { presence }))
    this.review(chosen)
    this.scheduleReview(chosen)
  }

  /**
   * Like `setPresence`, but leaves the whole review to the background job. It is for use while records are being
   * joined, when the tree cannot be walked yet.
   */
  choose(row: Row, presence: Presence): void {
    this.scheduleReview(this.replica.rows.put(amended(row, { presence })))
  }

  review(row: Row): void {
    this.replica.rows.put(this.reviewed(row))
  }

  /** Works out from a file's records what it shows, holds and is to fetch. The caller stores the result. */
  reviewed(row: Row): Row {
    if (isFolder(row)) return row
    const branches = row.slot ? branchesOf(row.state) : []
    const plain = plainBranch(this.showable(row, branches), this.replica.identity.device, row.shown)
    if (!plain) return amended(row, { shown: undefined, holding: BLANK.holding })

    const lacking = lackingBranches(row)
    const presence = lacking.length === 0 ? 'pinned' : this.presenceOf(row)
    const chosen = presence === 'pinned' || (presence === 'on-demand' && this.isAlwaysKept(row))
    const pinned = chosen && (lacking.length === 0 || this.replica.placement.isAssignedHere(row))
    let shown = seenBodyOf(plain)
    // Until a new version has arrived whole, the name goes on giving the old one, which can be read.
    if (pinned && row.shown && !isHeld(row, shown.body) && isHeld(row, row.shown.body)) {
      shown = this.refreshed(row.shown, branches)
    }
    const keys = [...branches.map(({ key }) => key), bodyKey(shown.body)]
    const { holding } = row
    const held = [...new Set(holding.held)].filter((key) => keys.includes(key))
    const absent = lacking.map(({ key }) => key)
    const deliveredBy =
      absent.length > 0 ? holding.deliveredBy?.filter(({ key }) => absent.includes(key)) : undefined
    const wanted = pinned ? absent.join() : ''
    const queued =
      wanted === '' ? undefined : wanted === holding.queued?.keys ? holding.queued : this.queue.ticket(wanted)
    const same = isSameSeenBody(shown, row.shown) && held.length === holding.held?.length
    if (same && !holding.deliveredBy && queued === holding.queued) return row
    return withHolding(amended(row, { shown }), { held, deliveredBy, queued })
  }

  /** Notes that a user, by default this device's own, delivered these branches. The caller stores the result. */
  deliveredBy(row: Row, keys: readonly string[], user = this.replica.identity.user.id): Row {
    const deliveredBy = [...(row.holding.deliveredBy ?? []), ...keys.map((key) => ({ key, user }))]
    return withHolding(row, { deliveredBy })
  }

  /** The branches for which chunks of any store may be used: those that are held, or that this user delivered. */
  trustedKeys(row: Row): string[] {
    const { identity } = this.replica
    const brought = (row.holding.deliveredBy ?? []).filter(({ user }) => user === identity.user.id)
    return [...new Set([...(row.holding.held ?? []), ...brought.map(({ key }) => key)])]
  }

  /**
   * Whether a chunk that belongs to the stores in `owners` may also serve for a branch in the row's store. A member of
   * one share could otherwise name the hash of a private file in a new version, and then fetch its bytes. So the user
   * who delivered the branch must be able to read one of those stores.
   */
  mayReuse(row: Row, key: string, owners: readonly StoreNumber[]): boolean {
    const reads = (user: UserId, number: StoreNumber): boolean => {
      const store = this.replica.stores.get(number)
      return user === this.replica.identity.user.id || (!!store && !!userRole(store.access, store.id, user))
    }
    return !!row.holding.deliveredBy?.some(
      (it) => it.key === key && owners.some((owner) => reads(it.user, owner)),
    )
  }

  /** Returns the row with one more branch marked as held, and due to be announced to peers. The caller stores it. */
  withHeld(row: Row, key: string): Row {
    const announced = row.local ? row.holding.announced : this.availability.ticket()
    return withHolding(row, { held: [...(row.holding.held ?? []), key], announced })
  }

  /** The row with every branch that `other` holds. The caller stores it. */
  withHoldingOf(row: Row, other: Row): Row {
    return (other.holding.held ?? []).reduce((holder, key) => this.withHeld(holder, key), row)
  }

  /** Notes that a branch has arrived whole. */
  hold(ref: Ref, key: string): void {
    this.review(this.withHeld(this.replica.objects.reload(ref), key))
  }

  /** Tells every peer again that this device has content of the file. */
  announce(row: Row): void {
    if (!row.local) this.replica.rows.put(withHolding(row, { announced: this.availability.ticket() }))
  }

  /** Notes the first absent chunk of each branch. If these have changed, the file moves to the end of the queue, so that peers are asked afresh. */
  setNeeds(row: Row, needs: readonly Hash[]): void {
    const { queued } = row.holding
    const known = this.queue.entryOf(row)?.needs
    if (!queued || known?.join() === needs.join()) return
    this.queue.setNeeds(
      known ? this.replica.rows.put(withHolding(row, { queued: this.queue.ticket(queued.keys) })) : row,
      needs,
    )
  }

  /** Gives up content of a file, old or current. Call it only with another device's receipt, or when forced. */
  letGo(row: Row, contents: readonly Content[]): void {
    for (const content of contents) this.kept.release(row.store, content)
    const rest = this.withoutHeld(
      row,
      contents.map((content) => bodyKey({ content })),
    )
    const stays =
      rest.holding.held?.length || rest.state.body?.heads.some(({ value }) => this.isCopy(rest, value))
    if (stays) this.review(rest)
    else this.requeue(rest)
  }

  /** Notes that a held branch has a damaged chunk. Its sound chunks may be the only ones anywhere, so they are kept. */
  loseToDamage(row: Row, key: string): void {
    if (!row.holding.held?.includes(key)) return
    for (const head of row.local ? [] : (row.state.body?.heads ?? []))
      if (bodyKey(head.value) === key) this.kept.add(row, head)
    this.review(this.withoutHeld(row, [key]))
  }

  /** Takes a file out of the queue and the availability log, and queues it afresh if it lacks content. */
  requeue(row: Row): void {
    this.review(withHolding(row, { queued: undefined, announced: undefined }))
  }

  /** A branch that has been here whole may be put together again from the chunks of any store. */
  private withoutHeld(row: Row, keys: readonly string[]): Row {
    const { held } = row.holding
    const trusted = this.deliveredBy(row, held?.filter((key) => keys.includes(key)) ?? [])
    return withHolding(trusted, { held: held?.filter((key) => !keys.includes(key)) })
  }

  /** Call when a folder may have come under another presence. */
  reviewBeneath(row: Row): void {
    if (isFolder(row) && this.replica.objects.hasChoices) this.scheduleReview(row)
  }

  private scheduleReview(row: Row): void {
    if (!isFolder(row)) return
    this.reviews.put(keyOf(this.replica.objects.inner(row)), '')
    this.reviewer.wake()
  }

  private reviewStep(): boolean {
    const { objects } = this.replica
    const [job] = this.reviews.range({ limit: 1 })
    if (!job) return false
    const folder = refOf(job[0])
    let left = REVIEW_STEP
    for (const [{ name }, ids] of objects.slotsIn(folder, job[1] || undefined)) {
      for (const id of ids) {
        const row = objects.reload({ store: folder.store, id })
        if (isFolder(row)) this.reviews.put(keyOf(objects.inner(row)), '')
        else if (isQueued(row) || lackingBranches(row).length > 0) this.review(row)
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

  /**
   * Updates the dots of the body that shows. If a branch has the same bytes, the body takes all of that branch's dots,
   * so that the next edit replaces the whole branch.
   */
  private refreshed(shown: SeenBody, branches: Branch[]): SeenBody {
    const same = branches.find(({ key }) => key === bodyKey(shown.body))
    return same ? seenBodyOf(same) : shown
  }
}

function isSameSeenBody(a: SeenBody, b: SeenBody | undefined): boolean {
  return (
    a.dots.length === b?.dots.length &&
    bodyKey(a.body) === bodyKey(b.body) &&
    a.dots.every((dot, index) => dot === b.dots[index])
  )
}
