/** The page's link to the daemon: its calls, and the redrawing that follows the daemon's changes. */
import type { DeviceStatus } from '../../../../features/status/results.js'
import type { Path } from '../../../../model/ids.js'
import type { WebApi } from '../../shared/protocol.js'
import { encodePath } from '../../shared/route.js'
import type { Child } from './dom.js'

type Result<Method extends keyof WebApi> = Awaited<ReturnType<WebApi[Method]>>

export class Unreachable extends Error {
  constructor() {
    super('bbfs is not running. Mount your folder again, then run `bbfs ui` for a new address.')
  }
}

/** Fetches from the daemon. `address` is relative, so it inherits the token in the page's own address. */
export async function request(address: string, init?: RequestInit): Promise<Response> {
  const response = await fetch(address, init).catch((error: unknown) => {
    throw init?.signal?.aborted ? error : new Unreachable()
  })
  if (response.status === 401) throw new Unreachable()
  if (!response.ok) throw new Error(await response.text())
  return response
}

export async function call<Method extends keyof WebApi>(
  method: Method,
  args?: Parameters<WebApi[Method]>[0],
  signal?: AbortSignal,
): Promise<Result<Method>> {
  const response = await request(`api/${method}`, {
    method: 'POST',
    headers: { 'Content-Type': 'application/json' },
    body: JSON.stringify(args ?? {}),
    // Under the page's own policy of no referrer, a browser may send its Origin as "null".
    referrerPolicy: 'strict-origin',
    signal,
  })
  return (await response.json()) as Result<Method>
}

export function contentAddress(path: Path, version: string): string {
  return `content/${version}/${encodePath(path)}`
}

/** Asks the daemon for what a view shows, and describes it. Runs again on every change. */
export type Draw = (status: DeviceStatus) => Promise<Child>

const SHORTEST_REST_MS = 100

let draw = (): Promise<void> => Promise.resolve()
let running = false
let wanted = false
let restUntil = 0
let timer: number | undefined

/** Draws now, or as soon as the drawing in progress has ended. */
export function refresh(): void {
  wanted = true
  if (running) return
  running = true
  wanted = false
  const started = performance.now()
  void draw().finally(() => {
    const now = performance.now()
    // However busy the folder is, the page takes at most a quarter of the daemon's time.
    restUntil = now + Math.max(SHORTEST_REST_MS, 3 * (now - started))
    running = false
    if (wanted) refresh()
  })
}

function refreshAfterRest(): void {
  timer ??= window.setTimeout(
    () => {
      timer = undefined
      if (running || performance.now() < restUntil) refreshAfterRest()
      else refresh()
    },
    Math.max(running ? SHORTEST_REST_MS : 0, restUntil - performance.now()),
  )
}

export function keepDrawing(drawPage: () => Promise<void>): void {
  draw = drawPage
  let changes: EventSource | undefined
  // A browser allows six connections to a server for all its tabs together, so a hidden tab closes its stream.
  const listen = (): void => {
    changes?.close()
    if (document.hidden) return
    changes = new EventSource('changes')
    changes.onmessage = changes.onerror = refreshAfterRest
  }
  document.addEventListener('visibilitychange', listen)
  listen()
  refresh()
}
