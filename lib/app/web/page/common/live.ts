/** Decides when the page is drawn again. */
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
