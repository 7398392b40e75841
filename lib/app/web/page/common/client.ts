import type { Path } from '../../../../model/ids.js'
import type { WebApi } from '../../shared/protocol.js'
import { encodePath } from '../../shared/route.js'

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

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error)
}
