import type { Change } from './changes.js'
import type { Backend } from './disk.js'
import { Layer, UNDECODED } from './layer.js'

/** What one changed key costs: its objects in memory, and part of the LMDB page that a flush will copy for it. */
const KEY_WEIGHT = 256

/** The changes made since the last flush, in a layer for each table. */
export class Overlay {
  /** Roughly the bytes of memory and journal that a flush would free. */
  weight = 0
  private readonly layers = new Map<string, Layer>()

  constructor(private readonly backend: Backend) {}

  layer(name: string): Layer {
    let layer = this.layers.get(name)
    if (!layer) this.layers.set(name, (layer = new Layer(name, this.backend)))
    return layer
  }

  /** Takes a change from the journal of an earlier run. */
  replay({ key: whole, value }: Change, sequence: number): void {
    const end = whole.indexOf('\0')
    const [layer, key] = [this.layer(whole.slice(0, end)), whole.slice(end + 1)]
    layer.set(layer.pending.get(key) ?? layer.add(key), value && UNDECODED, value, sequence)
    this.weigh(1, whole.length + (value?.length ?? 0))
  }

  weigh(newKeys: number, writtenBytes: number): void {
    this.weight += newKeys * KEY_WEIGHT + writtenBytes
  }

  /** Never call it while a transaction has changes. */
  changes(): Change[] {
    const changes: Change[] = []
    for (const { prefix, pending } of this.layers.values())
      for (const { key, encoded } of pending.values()) changes.push({ prefix, key, value: encoded })
    return changes
  }

  /** Lets go of the changes up to `sequence`, which the backend now holds. */
  trim(sequence: number): void {
    this.weight = 0
    for (const layer of this.layers.values()) {
      layer.trim(sequence)
      for (const { key, encoded } of layer.pending.values())
        this.weigh(1, key.length + (encoded?.length ?? 0))
    }
  }
}
