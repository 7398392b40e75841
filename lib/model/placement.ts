import { sha256, type DeviceId, type ObjectId } from './ids.js'

/**
 * Rendezvous hashing: the servers that keep an object are those that score highest with it. Adding or removing
 * a server therefore moves only the files assigned to that server. `replicas` 0 means all.
 */
export function keepersOf(
  object: ObjectId,
  servers: readonly DeviceId[],
  replicas: number,
): readonly DeviceId[] {
  if (replicas === 0 || replicas >= servers.length) return servers
  return servers
    .map((server) => ({ server, score: sha256(server, object) }))
    .sort((a, b) => (a.score < b.score ? 1 : -1))
    .slice(0, replicas)
    .map(({ server }) => server)
}
