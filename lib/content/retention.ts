import { Signal } from '../base/signal.js'
import type { Content } from '../model/content.js'

/** Keeps garbage collection away from content that a read or a seal needs, and that perhaps no file names. */
export class Retention {
  /** A garbage collection that is running keeps each content that it hears of here. */
  readonly needed = new Signal<[Content]>()
  private readonly holds = new Set<() => readonly Content[]>()

  /** Keeps what `contents` gives, now and at the start of each collection, until the result is called. */
  hold(contents: () => readonly Content[]): () => void {
    this.holds.add(contents)
    for (const content of contents()) this.needed.emit(content)
    return () => void this.holds.delete(contents)
  }

  held(): Content[] {
    return [...this.holds].flatMap((contents) => contents())
  }
}
