/** The replicated state of an object, and how two such states join. */
import type { Content } from './content.js'
import type { Name, ObjectId, StoreId } from './ids.js'
import { joinRegisters, type Register } from './register.js'
import type { Dot } from './version-vector.js'

export interface Position {
  readonly parent: ObjectId
  readonly name: Name
}

/** A move of an object into `store`. Each of its moves has a greater `count` than any that the mover knew of. */
export interface Migration {
  readonly count: number
  readonly store: StoreId
}

export interface Place extends Position {
  /** How many moves lie behind this place. Of concurrent places, the one with more wins. */
  readonly moves: number
  /** No other device can have known the object anywhere else, so it may alias with another at this path. */
  readonly born: boolean
  /** Where it was before. In the trash: where it returns to if it must survive. */
  readonly from?: Position
  /** In the trash: the content versions that the deleter saw. */
  readonly seen?: readonly Dot[]
  /**
   * The object's latest migration, which later places inherit. Rows, history and the outbox store it under this
   * older name. `migrationOf` reads it.
   */
  readonly journey?: Migration
}

export interface Body {
  readonly content: Content
  /** Nanoseconds. */
  readonly mtime: bigint
  /** A symlink's target, as bytes. */
  readonly target?: string
}

/** An mtime set without a change of content. On a file it holds only for the content version `of`. */
export interface Touch {
  readonly mtime: bigint
  readonly of?: Dot
}

export type ExtendedAttributes = readonly { readonly name: Name; readonly value: string }[]

export interface PartValues {
  place: Place
  body: Body
  mode: number
  touch: Touch
  extended: ExtendedAttributes
}

export type Part = keyof PartValues
export const PARTS: readonly Part[] = ['place', 'body', 'mode', 'touch', 'extended']

/** Each part merges by itself, which is why an edit, a move and a chmod made at once all apply. */
export type ObjectState = { readonly [P in Part]?: Register<PartValues[P]> }

export function joinStates(a: ObjectState, b: ObjectState): ObjectState {
  const joined: Partial<Record<Part, Register<unknown>>> = { ...a }
  for (const part of PARTS) {
    const [ours, theirs] = [joined[part], b[part]]
    if (theirs) joined[part] = ours ? joinRegisters(ours, theirs) : theirs
  }
  return joined as ObjectState
}

export function samePosition(a: Position | undefined, b: Position | undefined): boolean {
  return a?.parent === b?.parent && a?.name === b?.name
}
