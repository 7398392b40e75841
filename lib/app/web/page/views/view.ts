import type { DeviceStatus } from '../../../../features/status/results.js'
import type { Path } from '../../../../model/ids.js'
import type { Child } from '../common/dom.js'

/** Asks the daemon for what a view shows, and describes it. Runs again on every change. */
export type Draw = (status: DeviceStatus) => Promise<Child>

/** Runs once for each visit. What the user has chosen in the view lives in its closure. */
export type OpenView = (path: Path) => Draw
