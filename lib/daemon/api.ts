/**
 * The control API: all that the command line can ask of a running device. Results are the JSON that commands
 * print. A `path` argument is a list of names from the mount's root, as bytes (see `Name`); a path in a result
 * is text, relative to the root. A refusal is a UserError.
 */
import type { Role } from '../model/access.js'
import type { Name } from '../model/ids.js'

export type Path = readonly Name[]

export interface Call {
  /** Aborted when the caller goes away. */
  readonly signal: AbortSignal
  /** One line on what the call is waiting for. */
  progress(text: string): void
}

export interface FarmStatus {
  /** How many servers are to keep each file. */
  replicas: number
  servers: { id: string; name: string; connected: boolean }[]
  /** Files that fewer connected servers have. */
  underReplicated: number
}

export interface DeviceStatus {
  /** Only on a Team Server. */
  farm?: FarmStatus
  pid: number
  mountpoint: string | null
  paused: boolean
  device: { id: string; name: string }
  user: { id: string; name: string }
  peers: {
    id: string
    name: string
    user: string
    connected: boolean
    transport: string | null
    lastSeen: string | null
  }[]
  stores: { id: string; path: string; role: string; version: string; missingFiles: number }[]
  storage: { contentBytes: number }
  traffic: {
    bytesSent: number
    bytesReceived: number
    contentBytesReceived: number
    contentRequests: number
    nacks: number
  }
  conflicts: number
  /** Of the whole folder. */
  sync: PathStatus['sync']
  /** Sentences on what is not in sync, and why. */
  waiting: string[]
  /** Files with a current version that no device seems to have. At most 1,000 for each store. */
  unavailable: string[]
  /** Sentences on whatever needs attention. */
  problems: string[]
}

export interface PathStatus {
  path: string
  id: string
  store: string
  sync: 'in-sync' | 'partial' | 'out-of-sync'
  presence: 'pinned' | 'on-demand' | 'expelled'
  conflict: boolean
  /** Stays on this device, by a rule of `.bbfsignore` or by default. */
  localOnly: boolean
  deleted: boolean
  /** This device has found the file's content damaged, or that of a file in the folder, and has not mended it. */
  damaged: boolean
  /** The file, or one in the folder, is among the device's `unavailable` files. */
  unavailable: boolean
  devices: { name: string; inSync: boolean }[]
}

export interface VersionInfo {
  version: string
  device: string
  user: string
  time: string
  size: number
  /** The versions that it replaced, as far as they are still kept. */
  parents: string[]
}

export interface Conflict {
  path: string
  /** `file` is the path at which the branch shows on this device. */
  branches: (VersionInfo & { file: string })[]
  /** The latest version that all branches descend from. */
  ancestor: VersionInfo | null
}

export interface HistoryEntry extends VersionInfo {
  /** Whether its bytes are on this device. */
  local: boolean
  current: boolean
  /** On the last entry: older versions may exist, and no connected device could list them. */
  olderUnlisted?: true
}

export interface Deleted {
  path: string
  device: string
  user: string
  time: string
  folder: boolean
  size: number
}

export interface Restored {
  restored: number
  /** Newer items that were moved to the trash. */
  deleted: number
  /** Files whose content no connected device has. They are left as they are. */
  unavailable: string[]
}

/** Old versions of one file that stay on this device, because no connected device keeps them. */
export interface KeptPast {
  path: string
  /** Whether the file is in the trash. */
  deleted: boolean
  versions: number
  /** The sum of their sizes. Versions share chunks, so they may take less disk space. */
  bytes: number
}

export interface LogEntry {
  id: string
  parents: string[]
  device: string
  time: string
  /** What the commit changed, in a few words. */
  summary: string
}

export interface MemberInfo {
  id: string
  name: string
  role: Role
  self: boolean
  /** The names of those of their devices that this one has heard of. */
  devices: string[]
}

export interface Finding {
  /** Null if it concerns no one file. */
  path: string | null
  problem: string
}

export type DamageCause =
  | 'content'
  | 'old-version'
  | 'draft'
  | 'index'
  | 'log'
  | 'records'
  | 'journal'
  | 'flush'
  | 'database'
  | 'copy'
  | 'lost'

export type ExportCause = 'damaged' | 'absent' | 'destination' | 'journal'

export interface Checked {
  objects: number
  chunks: number
  /** What is wrong now. */
  damage: Finding[]
  repaired: Finding[]
  /** The kinds of `damage`, each once. */
  causes: DamageCause[]
}

export interface Exported {
  files: number
  bytes: number
  /** What could not be written. */
  failed: Finding[]
  /** What is left out: sockets, FIFOs, device nodes, what was expelled, and attributes that could not be set. */
  skipped: Finding[]
  /** Why the export is incomplete, each once. What a damaged journal lost cannot be named in `failed`. */
  causes: ExportCause[]
}

export interface Api {
  fsck(args: { repair: boolean }, call: Call): Promise<Checked>
  /** `destination` is an absolute path outside the mount and the home. */
  export(args: { destination: string }, call: Call): Promise<Exported>
  status(): DeviceStatus
  pathStatus(args: { path: Path }, call: Call): Promise<PathStatus>
  /** `expires` is an ISO time. */
  createLinkCode(args: { lifetimeSeconds?: number }): Promise<{ code: string; expires: string }>
  link(args: { code: string; timeoutSeconds?: number }, call: Call): Promise<{ user: string; device: string }>
  devices(): { id: string; name: string; connected: boolean; self: boolean }[]
  /** The files whose only copy may be on one of the user's other devices. `device` is a name or an id. */
  soleCopies(args: { device: string }): Promise<string[]>
  /** Removes the device even if it has `soleCopies`, since it may have been stolen. */
  removeDevice(
    args: { device: string; force?: boolean },
    call: Call,
  ): Promise<{ name: string; soleCopies: string[] }>
  share(args: {
    path: Path
    role?: Role
    lifetimeSeconds?: number
  }): Promise<{ code: string; store: string; expires: string }>
  /** Without a path, the folder goes to the top of the mount under the inviter's name for it. */
  join(
    args: { code: string; path?: Path; timeoutSeconds?: number },
    call: Call,
  ): Promise<{ store: string; path: string; role: string }>
  members(args: { path: Path }): MemberInfo[]
  /** `user` is an id, a name, or the name of one of their devices. The role `none` removes them. */
  setMember(args: { path: Path; user: string; role: Role | 'none' }): Promise<void>
  /** `kept`: there was no other member, so the files stay as an ordinary folder. */
  leave(args: { path: Path; force: boolean }, call: Call): Promise<{ kept: boolean }>
  enroll(args: { lifetimeSeconds?: number }): Promise<{ code: string; expires: string }>
  /** One entry for each farm. */
  servers(): { id: string; name: string; devices: string[]; connected: boolean }[]
  /** Dismisses the server even if it has `soleCopies`, since it may no longer be trusted. */
  dismissServer(args: { server: string }): Promise<{ name: string; soleCopies: string[] }>
  /** `delivered`: a Team Server has heard of the key. */
  makeRecoveryKey(): Promise<{ key: string; delivered: boolean }>
  recover(
    args: { key: string; timeoutSeconds?: number },
    call: Call,
  ): Promise<{ user: string; device: string }>
  users(): { id: string; name: string; devices: string[]; connected: boolean; dismissed: boolean }[]
  dropUser(args: { user: string }): Promise<{ name: string }>
  expel(args: { path: Path; force: boolean }, call: Call): Promise<{ kept: KeptPast[] }>
  admit(args: { path: Path }): Promise<void>
  expelled(): string[]
  evict(args: { path: Path; force: boolean }, call: Call): Promise<{ kept: KeptPast[] }>
  /** Returns once all is here that connected devices have. */
  pin(args: { path: Path }, call: Call): Promise<{ missingFiles: number }>
  /** Newest first, with those of files that were deleted from the path. */
  history(args: { path: Path }): Promise<HistoryEntry[]>
  /** Newest first. */
  trash(): Promise<Deleted[]>
  /** `at` is in milliseconds. With neither it nor `version`, undeletes. */
  restore(args: { path: Path; version?: string; at?: number }, call: Call): Promise<Restored>
  /** Sets `key` if there is a `value`, and returns all settings. */
  config(args: { key?: string; value?: string }): Promise<Record<string, number>>
  /** Names the devices that are in step with this one, and those that are not connected. No connected device has the missing files. */
  wait(
    args: { timeoutSeconds?: number },
    call: Call,
  ): Promise<{ inStep: string[]; offline: string[]; missingFiles: number }>
  pause(): Promise<void>
  resume(): Promise<void>
  conflicts(): Conflict[]
  resolve(args: { path: Path; keep?: string; discard?: string }): Promise<void>
  /**
   * A piece of a version, in base64; empty at the end. Pass the `version` of the first answer with each later
   * call, so that all pieces are of one version.
   */
  read(args: { path: Path; version?: string; offset: number }): Promise<{ version: string; data: string }>
  /** Newest first; each commit comes before its parents. */
  log(args: { path: Path; limit?: number }): LogEntry[]
}
