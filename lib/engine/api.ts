/**
 * The control API: all that the command line can ask of a running device. Results are the JSON that commands
 * print. A `path` argument is a list of names from the mount's root, as bytes (see `Name`); a path in a result
 * is text, relative to the root. A refusal is a UserError.
 */
import type { Call } from '../base/call.js'
import type { LogEntry } from '../features/history/commit-graph.js'
import type { Conflict } from '../features/history/conflicts.js'
import type { Restored } from '../features/history/restore-writer.js'
import type { Deleted, HistoryEntry } from '../features/history/versions.js'
import type { Exported } from '../features/repair/exporter.js'
import type { Checked } from '../features/repair/maintenance.js'
import type { KeptPast } from '../features/selective/expulsion.js'
import type { UserInfo } from '../features/server/tenants.js'
import type { SharingApi } from '../features/sharing/sharing.js'
import type { DeviceInfo, DeviceStatus, PathStatus } from '../features/status/results.js'
import type { Path } from '../model/ids.js'

export interface Api extends SharingApi {
  fsck(args: { repair: boolean }, call: Call): Promise<Checked>
  /** `destination` is an absolute path outside the mount and the home. */
  export(args: { destination: string }, call: Call): Promise<Exported>
  status(): DeviceStatus
  pathStatus(args: { path: Path }, call: Call): Promise<PathStatus>
  devices(): DeviceInfo[]
  users(): UserInfo[]
  dropUser(args: { user: string }): Promise<{ name: string }>
  expel(args: { path: Path; force: boolean }, call: Call): Promise<{ kept: KeptPast[] }>
  admit(args: { path: Path }): Promise<void>
  expelled(): string[]
  evict(args: { path: Path; force: boolean }, call: Call): Promise<{ kept: KeptPast[] }>
  /** Returns once this device has all the content under the path that connected devices can give. */
  pin(args: { path: Path }, call: Call): Promise<{ missingFiles: number }>
  /** Lists a path's versions, newest first, including those of files that were deleted from it. */
  history(args: { path: Path }): Promise<HistoryEntry[]>
  /** Newest first. */
  trash(): Promise<Deleted[]>
  /** `at` is in milliseconds. With neither it nor `version`, undeletes. */
  restore(args: { path: Path; version?: string; at?: number }, call: Call): Promise<Restored>
  /** Sets `key` if there is a `value`, and returns all settings. */
  config(args: { key?: string; value?: string }): Promise<Record<string, number>>
  /**
   * Returns once there is nothing left to exchange. It names the devices that are in step with this one and those
   * that are not connected, and counts the files that no connected device could give.
   */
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
