import type { Content } from '../model/content.js'

/** Content that work in progress needs, which no root may name. */
export class Retention {
  /** Set by a running garbage collection. */
  onProtect: ((content: Content) => void) | undefined
  private readonly holds = new Set<() => readonly Content[]>()

  /** Keeps content through the collection that is running, if one is. */
  protect(content: Content): void {
    this.onProtect?.(content)
  }

  /** Keeps what `contents` gives, now and at the start of each collection, until the result is called. */
  hold(contents: () => readonly Content[]): () => void {
    this.holds.add(contents)
    if (this.onProtect) contents().forEach(this.onProtect)
    return () => void this.holds.delete(contents)
  }

  held(): Content[] {
    return [...this.holds].flatMap((contents) => contents())
  }
}
