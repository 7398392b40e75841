import type { Conflict } from '../../../../features/history/conflicts.js'
import type { VersionInfo } from '../../../../features/history/versions.js'
import type { Path } from '../../../../model/ids.js'
import { pageOf, type Located } from '../../shared/protocol.js'
import { fragment } from '../../shared/route.js'
import { call, refresh, type Draw } from '../common/client.js'
import { ask } from '../common/dialogs.js'
import { h, type Child } from '../common/dom.js'
import { exactTime, lastName, pathText } from '../common/format.js'
import { versionGraph } from '../common/graph.js'
import { icon } from '../common/icons.js'
import { Pager } from '../common/pager.js'
import { badge, button, card, empty, heading, linkButton, list, note, row, select } from '../common/parts.js'
import { openLink, preview } from '../common/preview.js'

const NO_ANCESTOR = 'These branches have no common ancestor that is still kept.'

/** A file's path opens its conflict; a folder's lists those beneath it. */
export function conflictsView(path: Path): Draw {
  const pager = new Pager()
  const compared: (string | undefined)[] = []
  return async () => {
    const all = await call('listConflicts')
    const beneath = all.filter((conflict) => path.every((name, depth) => conflict.path[depth] === name))
    const [only] = beneath
    if (only?.path.length === path.length) return detail(only, compared)
    const title = heading('Conflicts', 'Files that were changed on several devices at once.')
    if (only) return [title, overview(beneath, pager)]
    const others = all.length > 0 && linkButton('See the other conflicts', fragment('conflicts'), 'primary')
    const text =
      path.length > 0
        ? `${pathText(path)} has no conflict.`
        : 'If a file is changed in two places at once, both branches are kept and wait for you here.'
    return [
      title,
      h('section.card', {}, empty('done', others ? 'Nothing to resolve here' : 'No conflicts', text, others)),
    ]
  }
}

function overview(conflicts: Located<Conflict>[], pager: Pager): Child {
  const page = pageOf(conflicts, pager.query.offset)
  const rows = page.items.map(({ path, branches }) =>
    row(
      path.join('/'),
      icon('conflict'),
      pathText(path),
      `Changed on ${branches.map(({ device }) => device).join(' and ')}`,
      linkButton('Review', fragment('conflicts', path)),
    ),
  )
  return h('section.card', {}, list(rows), pager.footer(page))
}

async function detail(conflict: Located<Conflict>, compared: (string | undefined)[]): Promise<Child> {
  const { path, branches, ancestor } = conflict
  const versions = sinceAncestor(conflict, await call('versionTree', { path }))
  const heads = versions.filter(({ version }) => branches.some((branch) => branch.version === version))
  const graph = versionGraph(versions, (version) => {
    const head = heads.includes(version)
    return {
      head,
      badges: head
        ? badge('Branch', 'warn')
        : version.version === ancestor?.version && badge('Common ancestor'),
      actions: [
        openLink(path, version),
        head && button('Discard', () => settle(path, version, 'discard')),
        head && button('Keep', () => settle(path, version, 'keep'), 'primary'),
      ],
    }
  })
  const chosen = (side: number): VersionInfo =>
    versions.find(({ version }) => version === compared[side]) ?? (heads[side] as VersionInfo)
  const options = versions.map((it) => {
    const name = it.version === ancestor?.version ? 'Common ancestor' : it.device
    return [it.version, `${name} · ${exactTime(it.time)}`] as const
  })
  const pickers = ['Left version', 'Right version'].map((label, side) =>
    select(label, chosen(side).version, options, (version) => {
      compared[side] = version
      refresh()
    }),
  )
  const comparison = h('div.branch-comparison', {}, preview(path, chosen(0), chosen(1)))
  return [
    heading(
      pathText(path),
      'Changed on several devices at once. Keep one branch; the others stay in the history.',
      linkButton('History', fragment('history', path)),
    ),
    card('Branches', null, graph, !ancestor && note(NO_ANCESTOR)),
    card('Compare', null, h('div.sides', {}, pickers), comparison),
  ]
}

/** The branches, and what leads from their common ancestor to them. */
function sinceAncestor({ branches, ancestor }: Located<Conflict>, tree: VersionInfo[]): VersionInfo[] {
  const known = new Set(tree.map(({ version }) => version))
  const wanted = new Set(branches.map(({ version }) => version))
  const all = [...branches.filter(({ version }) => !known.has(version)), ...tree]
  return all.filter(({ version, parents }) => {
    if (!wanted.has(version)) return false
    if (ancestor && version !== ancestor.version) for (const parent of parents) wanted.add(parent)
    return true
  })
}

function settle(path: Path, { version, device }: VersionInfo, choice: 'keep' | 'discard'): void {
  const keeping = choice === 'keep'
  const effect = keeping
    ? `It becomes ${lastName(path)} on every device, and the other branches are discarded.`
    : 'It goes from every device.'
  ask({
    title: `${keeping ? 'Keep' : 'Discard'} the branch from ${device}?`,
    text: `${effect} A discarded branch can be restored from the file’s history.`,
    action: keeping ? 'Keep' : 'Discard',
    destructive: !keeping,
    async submit() {
      await call('resolve', { path, [choice]: version })
      return `${keeping ? 'Kept' : 'Discarded'} the branch from ${device}.`
    },
  })
}
