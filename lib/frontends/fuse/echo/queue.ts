import type { Change, Location, NodeId } from '../../../files/file-system.js'
import { locationKey } from '../request.js'
import { placesOf, type Echo } from './script.js'

const MAX_WAITING = 1024
const MAX_CROWDED_FOLDERS = 4096

/** Echoes yet to be played. When too many wait, each folder keeps only its latest. */
export class EchoQueue {
  private readonly waiting: Echo[] = []
  private readonly latest = new Map<NodeId, Echo>()
  private readonly uses = new Map<string, number>()

  get empty(): boolean {
    return this.waiting.length === 0 && this.latest.size === 0
  }

  /** Whether an echo that has been added and not finished acts on this name. */
  involves(at: Location): boolean {
    return this.uses.size > 0 && this.uses.has(locationKey(at))
  }

  add(change: Change): void {
    const echo = echoOf(change)
    if (echo === undefined) return
    if (this.latest.size === 0 && this.waiting.length < MAX_WAITING) {
      this.waiting.push(echo)
    } else {
      const superseded = this.latest.get(echo.at.parent)
      if (superseded !== undefined) this.finish(superseded)
      else if (this.latest.size >= MAX_CROWDED_FOLDERS) return
      this.latest.set(echo.at.parent, echo)
    }
    this.count(echo, 1)
  }

  /** Each must be given to `finish` afterwards. */
  take(limit: number): Echo[] {
    if (this.waiting.length === 0) {
      this.waiting.push(...this.latest.values())
      this.latest.clear()
    }
    return this.waiting.splice(0, limit)
  }

  finish(echo: Echo): void {
    this.count(echo, -1)
  }

  private count(echo: Echo, difference: number): void {
    for (const key of placesOf(echo).map(locationKey)) {
      const uses = (this.uses.get(key) ?? 0) + difference
      if (uses > 0) this.uses.set(key, uses)
      else this.uses.delete(key)
    }
  }
}

function echoOf(change: Change): Echo | undefined {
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
