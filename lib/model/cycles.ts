import { must } from '../base/assert.js'
import { ROOT, type ObjectId } from './ids.js'
import type { Place, Position } from './object.js'
import { comparePlaces, homeOf, isTrashed } from './places.js'
import { greatest, type Version } from './register.js'

export interface FolderGraph {
  placeOf(folder: ObjectId): Version<Place> | undefined
  /** Follows an alias to its target. */
  resolve(id: ObjectId): ObjectId
}

/**
 * Concurrent moves can put folders inside each other. In each such cycle one folder loses and goes back to
 * where it came from; if that closes another cycle, it goes to the root. Returns the losers' positions.
 * The result depends only on the graph, provided that every cycle can be reached from `suspects`.
 */
export function breakCycles(graph: FolderGraph, suspects: Iterable<ObjectId>): Map<ObjectId, Position> {
  const displaced = new Map<ObjectId, Position>()
  const placeOf = (folder: ObjectId): Version<Place> =>
    must(graph.placeOf(folder), 'a folder in a cycle has a place')
  const wayBack = (folder: ObjectId): Position | undefined => {
    const { value } = placeOf(folder)
    return isTrashed(value) ? undefined : value.from
  }
  const atRoot = (folder: ObjectId): Position => ({ parent: ROOT, name: homeOf(placeOf(folder).value).name })
  const losesMore = (a: ObjectId, b: ObjectId): number =>
    Number(!!wayBack(a)) - Number(!!wayBack(b)) || comparePlaces(placeOf(b), placeOf(a)) || (a < b ? 1 : -1)
  const loserOf = (folders: ObjectId[]): ObjectId => must(greatest(folders, losesMore), 'a cycle has a loser')
  const parentOf = (folder: ObjectId): ObjectId | undefined => {
    const place = graph.placeOf(folder)
    return place && graph.resolve((displaced.get(folder) ?? homeOf(place.value)).parent)
  }

  for (const loser of findCycles(parentOf, suspects).map(loserOf)) {
    displaced.set(loser, wayBack(loser) ?? atRoot(loser))
  }
  for (const cycle of findCycles(parentOf, [...displaced.keys()])) {
    const loser = loserOf(cycle.filter((folder) => displaced.has(folder)))
    displaced.set(loser, atRoot(loser))
  }
  return displaced
}

function findCycles(
  parentOf: (id: ObjectId) => ObjectId | undefined,
  starts: Iterable<ObjectId>,
): ObjectId[][] {
  const cycles: ObjectId[][] = []
  const visited = new Set<ObjectId>()
  for (const start of starts) {
    const path: ObjectId[] = []
    let at: ObjectId | undefined = start
    for (; at !== undefined && !visited.has(at); at = parentOf(at)) {
      visited.add(at)
      path.push(at)
    }
    if (at !== undefined && path.includes(at)) cycles.push(path.slice(path.indexOf(at)))
  }
  return cycles
}
