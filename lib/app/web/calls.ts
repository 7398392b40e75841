import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Call } from '../../base/call.js'
import type { Device } from '../../engine/device.js'
import { readArguments } from './arguments.js'
import { downloads } from './downloads.js'
import { Folders } from './folders.js'
import { METHODS, type WebApi } from './shared/protocol.js'
import { activity, conflicts, shares, versionTree } from './queries.js'
import { HttpError } from './http-error.js'
import { Trash } from './trash.js'

/** Answers the page's calls: JSON arguments in, a JSON result out. */
export class Calls {
  private readonly api: WebApi
  private readonly folders: Folders
  private readonly trash: Trash

  constructor(device: Device) {
    this.folders = new Folders(device)
    this.trash = new Trash(device.replica)
    this.api = {
      ...device.api,
      list: ({ path, ...query }) => this.folders.list(path, query),
      listTrash: (query) => this.trash.list(query),
      listConflicts: () => conflicts(device),
      listShares: () => shares(device),
      versionTree: ({ path }) => versionTree(device, path),
      downloads: () => downloads(device.replica),
      activity: () => activity(device),
      share(args) {
        if ((args.role as string) === 'none') throw new HttpError(400, 'An invitation needs a role.')
        return device.api.share(args)
      },
    }
  }

  async answer(name: string, request: IncomingMessage, response: ServerResponse): Promise<void> {
    if (!Object.hasOwn(METHODS, name)) throw new HttpError(404, 'There is no such method.')
    const method = name as keyof WebApi
    const caller = new AbortController()
    response.on('close', () => caller.abort(new HttpError(499, 'The page has gone.')))
    const args = await readArguments(request, METHODS[method])
    const call: Call = { signal: caller.signal, progress: () => undefined }
    const result = await (this.api[method] as (args: object, call: Call) => unknown)(args, call)
    response.writeHead(200, { 'Content-Type': 'application/json' }).end(JSON.stringify(result ?? null))
  }

  stop(): void {
    this.folders.stop()
    this.trash.stop()
  }
}
