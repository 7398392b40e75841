import { UserError } from '../../base/errors.js'

const SHORTEST_ID = 6

/** The one item that `text` names: by the start of its id, else by its name, else by one of its devices. */
export function pickOne<Item extends { id: string; name: string; devices?: string[] }>(
  items: readonly Item[],
  text: string,
  what: string,
  listing: string,
): Item {
  const found =
    [
      items.filter(({ id }) => text.length >= SHORTEST_ID && id.startsWith(text.toLowerCase())),
      items.filter(({ name }) => name === text),
      items.filter(({ devices }) => devices?.includes(text)),
    ].find(({ length }) => length > 0) ?? []
  if (found.length > 1) {
    const ids = found.map(
      ({ id, devices }) => id.slice(0, 12) + (devices?.length ? ` (on ${devices.join(', ')})` : ''),
    )
    throw new UserError(`"${text}" fits more than one ${what}. Give an id instead: ${ids.join(', ')}`)
  }
  if (!found[0]) throw new UserError(`No ${what} is called "${text}". See: ${listing}`)
  return found[0]
}
