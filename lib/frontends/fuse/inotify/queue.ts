import { locationKey, type Change, type Location, type NodeId } from '../../../files/file-system.js'
import { locationsOf, type InotifyEvent } from './events.js'

const MAX_WAITING = 1024
const MAX_CROWDED_FOLDERS = 4096

/** Events that wait to be replayed. When too many wait, each folder keeps only its latest. */
export class EventQueue {
  private readonly waiting: InotifyEvent[] = []
  private readonly latest = new Map<NodeId, InotifyEvent>()
  /** How many unfinished events act on each name. */
  private readonly uses = new Map<string, number>()

  get empty(): boolean {
    return this.waiting.length === 0 && this.latest.size === 0
  }

  /** Whether an event that has been added and not finished acts on this name. */
  involves(at: Location): boolean {
    return this.uses.size > 0 && this.uses.has(locationKey(at))
  }

  add(change: Change): void {
    const event = eventOf(change)
    if (event === undefined) return
    if (this.latest.size === 0 && this.waiting.length < MAX_WAITING) {
      this.waiting.push(event)
    } else {
      const superseded = this.latest.get(event.at.parent)
      if (superseded !== undefined) this.finish(superseded)
      else if (this.latest.size >= MAX_CROWDED_FOLDERS) return
      this.latest.set(event.at.parent, event)
    }
    this.count(event, 1)
  }

  /** Removes the oldest events. Pass each to `finish` once it has been replayed. */
  take(limit: number): InotifyEvent[] {
    if (this.waiting.length === 0) {
      this.waiting.push(...this.latest.values())
      this.latest.clear()
    }
    return this.waiting.splice(0, limit)
  }

  finish(event: InotifyEvent): void {
    this.count(event, -1)
  }

  private count(event: InotifyEvent, difference: number): void {
    for (const key of locationsOf(event).map(locationKey)) {
      const uses = (this.uses.get(key) ?? 0) + difference
      if (uses > 0) this.uses.set(key, uses)
      else this.uses.delete(key)
    }
  }
}

function eventOf(change: Change): InotifyEvent | undefined {
  switch (change.type) {
    case 'added':
      return { type: 'create', at: change.at, folder: change.folder }
    case 'removed':
      return { type: 'delete', at: change.at, folder: change.folder }
    case 'replaced':
      return { type: 'modify', at: change.at, folder: false }
    case 'attributes':
      return change.at && { type: 'touch', at: change.at, folder: false }
    case 'moved': {
      const { from, to, folder } = change
      if (from && to) return { type: 'move', from, at: to, folder }
      return to ? { type: 'create', at: to, folder } : from && { type: 'delete', at: from, folder }
    }
  }
}
