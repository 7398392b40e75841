import type { ServerResponse } from 'node:http'
import type { Device } from '../../engine/device.js'

const TICK_MS = 200
/** Problems, pausing and the age of things change with no signal. */
const QUIET_TICKS = 25

/** Tells a page, as server-sent events, when what it shows may be out of date. Ends with the connection. */
export function streamChanges({ replica, sync }: Device, response: ServerResponse): void {
  const { outbox, stores, identity, feed } = replica
  const { peers, reports } = sync
  let changed = true
  let quiet = 0
  let receivedBytes = peers.traffic.contentBytesReceived
  const signals = [
    feed,
    outbox.committed,
    stores.changed,
    identity.certificatesChanged,
    peers.identified,
    peers.left,
    reports.arrived,
  ]
  const stops = signals.map((signal) => signal.on(() => void (changed = true)))
  const timer = setInterval(() => {
    const due = changed || ++quiet >= QUIET_TICKS || receivedBytes !== peers.traffic.contentBytesReceived
    if (!due || response.writableNeedDrain) return
    changed = false
    quiet = 0
    receivedBytes = peers.traffic.contentBytesReceived
    response.write('data: changed\n\n')
  }, TICK_MS)
  response.on('close', () => {
    clearInterval(timer)
    for (const stop of stops) stop()
  })
  response.writeHead(200, { 'Content-Type': 'text/event-stream' }).flushHeaders()
}
