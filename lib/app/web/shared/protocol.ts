/** What the page may ask of the daemon. Paths in these results are names as bytes, fit to be passed back. */
import type { Api } from '../../../engine/api.js'
import type { LogEntry } from '../../../features/history/commit-graph.js'
import type { Conflict } from '../../../features/history/conflicts.js'
import type { Deleted, HistoryEntry } from '../../../features/history/versions.js'
import type { MemberInfo } from '../../../features/sharing/members.js'
import type { PathStatus } from '../../../features/status/results.js'
import type { Name, Path } from '../../../model/ids.js'

export interface Page<Item> {
  items: Item[]
  offset: number
  pageSize: number
  /** How many items match the filter, on all pages. */
  total: number
}

const PAGE_SIZE = 100

/** The page that holds item number `wanted`. A number past the end, as after deletions, gives the last page. */
export function pageOf<Item>(all: readonly Item[], wanted = 0): Page<Item> {
  const offset = Math.floor(Math.max(0, Math.min(wanted, all.length - 1)) / PAGE_SIZE) * PAGE_SIZE
  return { items: all.slice(offset, offset + PAGE_SIZE), offset, pageSize: PAGE_SIZE, total: all.length }
}

export interface PageQuery {
  offset?: number
  /** Part of a name, in any case. */
  filter?: string
}

export interface Listed extends Pick<PathStatus, 'sync' | 'presence' | 'conflict' | 'localOnly'> {
  name: Name
  kind: 'file' | 'folder' | 'symlink' | 'share'
  size: number | null
  modified: string
}

export interface Listing extends Page<Listed> {
  folder: Path
  presence: PathStatus['presence']
  /** Whether the folder lies in a share. Shares do not nest, so nothing in it can then be shared. */
  inShare: boolean
}

export type Located<Item extends { path: string }> = Omit<Item, 'path'> & { path: Path }

/** `replaced` is true if something else has the deleted item's name now. */
export type Trashed = Located<Deleted> & { replaced: boolean }

export interface Share {
  path: Path
  role: string
  members: MemberInfo[]
}

export interface Downloads {
  total: number
  /** The first few in the queue. */
  files: { path: Path; size: number; receivedBytes: number }[]
}

/** `share` is the shared folder in which it happened, or empty. */
export type Activity = LogEntry & { share: Path }

export interface PageApi {
  /** Lists a folder. Given a file, it lists the file's folder, and by default the page that has the file. */
  list(args: { path: Path } & PageQuery): Promise<Listing>
  /** Without a filter, a deleted folder stands for all that was in it. */
  listTrash(args: PageQuery): Promise<Page<Trashed>>
  listConflicts(): Located<Conflict>[]
  listShares(): Share[]
  /** As `history`, but every parent is itself listed. */
  versionTree(args: { path: Path }): Promise<HistoryEntry[]>
  downloads(): Promise<Downloads>
  activity(): Activity[]
}

/** Every method that is reachable over HTTP, with the arguments that it cannot do without. */
export const METHODS = {
  list: ['path'],
  listTrash: [],
  listConflicts: [],
  listShares: [],
  versionTree: ['path'],
  downloads: [],
  activity: [],
  status: [],
  devices: [],
  createLinkCode: [],
  link: ['code'],
  soleCopies: ['device'],
  removeDevice: ['device'],
  share: ['path'],
  join: ['code'],
  setMember: ['path', 'user', 'role'],
  leave: ['path'],
  expel: ['path'],
  admit: ['path'],
  evict: ['path'],
  pin: ['path'],
  restore: ['path'],
  resolve: ['path'],
  pause: [],
  resume: [],
} as const satisfies { [Method in keyof (PageApi & Api)]?: readonly string[] }

export type WebApi = Pick<PageApi & Api, keyof typeof METHODS>
