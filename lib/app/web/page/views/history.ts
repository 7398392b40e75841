import { count } from '../../../../base/count.js'
import type { Restored } from '../../../../features/history/restore-writer.js'
import type { HistoryEntry } from '../../../../features/history/versions.js'
import type { Path } from '../../../../model/ids.js'
import { fragment } from '../../shared/route.js'
import { call, refresh, type Draw } from '../common/client.js'
import { ask } from '../common/dialogs.js'
import { h, type Child } from '../common/dom.js'
import { exactTime, lastName } from '../common/format.js'
import { versionGraph } from '../common/graph.js'
import { badge, breadcrumbs, button, card, empty, heading, linkButton, select } from '../common/parts.js'
import { openLink, preview } from '../common/preview.js'

const VERSIONS_AT_A_TIME = 50

export function historyView(path: Path): Draw {
  const address = location.hash
  let [selected, against, shown] = ['', '', VERSIONS_AT_A_TIME]
  const change = (apply: () => unknown): void => {
    apply()
    refresh()
  }
  return async () => {
    const versions = await call('versionTree', { path }).catch(async (error: unknown) => {
      // A folder has no versions of its own, so its files are offered.
      const listing = await call('list', { path }).catch(() => undefined)
      if (listing?.folder.length !== path.length) throw error
      if (location.hash === address) location.replace(fragment('files', path))
      return []
    })
    const conflicted = versions.filter(({ current }) => current).length > 1
    const title = heading(
      lastName(path),
      [`${count(versions.length, 'version')} · in `, breadcrumbs(path.slice(0, -1))],
      conflicted && linkButton('Resolve conflict', fragment('conflicts', path)),
    )
    const version = versions.find((it) => it.version === selected) ?? versions[0]
    if (!version)
      return [title, empty('history', 'No history', 'A file that stays on this device has no versions.')]
    const other = versions.find((it) => it.version === against && it !== version)
    const graph = versionGraph(versions.slice(0, shown), (it) => ({
      head: it.current,
      badges: [it.current && badge('Current', 'good'), !it.local && badge('On another device')],
      selected: it === version,
      choose: () => change(() => (selected = it.version)),
    }))
    const more = button('Show older versions', () => change(() => (shown += VERSIONS_AT_A_TIME)))
    const unlisted = !!versions.at(-1)?.olderUnlisted && 'Older versions need another device online.'
    const footer = versions.length > shown ? more : unlisted
    const options = versions.filter((it) => it !== version).map((it) => [it.version, caption(it)] as const)
    const actions = [
      options.length > 0 &&
        select(
          'Compare with',
          other?.version ?? '',
          [['', other ? 'Do not compare' : 'Compare with…'], ...options],
          (label) => change(() => (against = label)),
        ),
      openLink(path, version),
      !version.current && button('Restore', () => restore(path, version), 'primary'),
    ]
    const choices = card('Versions', null, graph, footer && h('footer.pager', {}, footer))
    const both = versions.filter((it) => it === version || it === other)
    const content = card('Preview', actions, other ? comparison(path, both) : preview(path, version))
    return [title, h('div.columns.history', {}, choices, content)]
  }
}

function caption({ device, time }: HistoryEntry): string {
  return `${device} · ${exactTime(time)}`
}

/** In a comparison, the older version goes on the left. */
function comparison(path: Path, newestFirst: HistoryEntry[]): Child {
  const [newer, older] = newestFirst as [HistoryEntry, HistoryEntry]
  return [
    h('div.sides.detail', {}, h('span', {}, caption(older)), h('span', {}, caption(newer))),
    preview(path, older, newer),
  ]
}

function restore(path: Path, { version, device, time }: HistoryEntry): void {
  const name = lastName(path)
  ask({
    title: `Restore this version of ${name}?`,
    text: `The version from ${device}, ${exactTime(time)}, becomes the current one on every device. What it replaces stays in the history.`,
    action: 'Restore',
    submit: async () => restoredNews(name, await call('restore', { path, version })),
  })
}

/** Throws if something could not be restored. */
export function restoredNews(name: string, { unavailable }: Restored): string {
  if (unavailable.length === 0) return `Restored ${name}.`
  throw new Error(
    `No connected device has ${count(unavailable.length, 'file')} of this, such as ${unavailable[0]}. ` +
      'Bring your other devices online and restore it again.',
  )
}
