/** Shows versions of a file: one alone, or two side by side. */
import { diffArrays, diffWordsWithSpace } from 'diff'
import { count } from '../../../../base/count.js'
import { messageOf } from '../../../../base/errors.js'
import type { VersionInfo } from '../../../../features/history/versions.js'
import type { Path } from '../../../../model/ids.js'
import { imageType, looksLikeText } from '../../shared/media.js'
import { contentAddress, refresh, request } from './client.js'
import { h, type Child, type Markup } from './dom.js'
import { bytes, lastName } from './format.js'
import { button, note, sentence } from './parts.js'

const MAX_TEXT_BYTES = 2_000_000
const MAX_IMAGE_BYTES = 50_000_000
const MAX_ROWS = 3000
const CONTEXT_LINES = 3
const LINES_LIMIT_MS = 1000
const MAX_WORD_EDITS = 40

/** The preview last drawn. A version never changes, so a redraw reuses this instead of fetching it again. */
let latest: { key: string; shown: Child } | undefined

export function preview(path: Path, ...versions: [VersionInfo] | [VersionInfo, VersionInfo]): Markup {
  const key = versions.map(({ version }) => contentAddress(path, version)).join(' ')
  if (latest?.key !== key) {
    const mine = (latest = { key, shown: note('Loading…') as Child })
    void load(path, versions)
      .catch((error: unknown) => note([sentence(messageOf(error)), ' ', button('Try again', retry)]))
      .then((shown) => {
        mine.shown = shown
        refresh()
      })
  }
  return h('div.preview', { key }, latest.shown)
}

export function openLink(path: Path, { version }: VersionInfo): Markup {
  return h('a.button', { href: contentAddress(path, version), target: '_blank', rel: 'noreferrer' }, 'Open')
}

function retry(): void {
  latest = undefined
  refresh()
}

async function load(path: Path, versions: readonly VersionInfo[]): Promise<Child> {
  const isImage = !!imageType(lastName(path))
  const largest = Math.max(...versions.map(({ size }) => size))
  if (largest > (isImage ? MAX_IMAGE_BYTES : MAX_TEXT_BYTES)) {
    return note(`At ${bytes(largest)}, this is too large to show here. Choose Open to get it.`)
  }
  // An image is fetched too, since an <img> that fails does not say why.
  const addresses = versions.map(({ version }) => contentAddress(path, version))
  const contents = await Promise.all(
    addresses.map(async (address) => new Uint8Array(await (await request(address)).arrayBuffer())),
  )
  if (isImage) {
    const images = versions.map(({ device }, index) =>
      h('figure', {}, h('img', { src: addresses[index], alt: `${lastName(path)} from ${device}` })),
    )
    return h('div.images', {}, images)
  }
  if (!contents.every(looksLikeText))
    return note('This kind of file cannot be shown here. Choose Open to get it.')
  const [left = '', right] = contents.map((content) => new TextDecoder().decode(content))
  return right === undefined ? text(left) : difference(left, right)
}

function text(content: string): Child {
  const lines = linesOf(content)
  if (lines.length === 0) return note('This version is empty.')
  const rows = lines.slice(0, MAX_ROWS).map((line, index) => h('tr', {}, side(index, line)))
  return [
    h('table.text', {}, h('colgroup', {}, h('col.number'), h('col')), h('tbody', {}, rows)),
    lines.length > MAX_ROWS && note('This is the beginning. Choose Open to read it all.'),
  ]
}

function linesOf(text: string): string[] {
  return text === '' ? [] : text.replace(/\r?\n$/, '').split(/\r?\n/)
}

/** Two texts side by side, line against line. */
function difference(leftText: string, rightText: string): Child {
  const [left, right] = [linesOf(leftText), linesOf(rightText)]
  const changes = diffArrays(left, right, { timeout: LINES_LIMIT_MS })
  if (!changes) return note('These versions differ too much to be lined up. Open each to read it.')
  if (changes.every(({ added, removed }) => !added && !removed)) {
    return note(leftText === rightText ? 'The text is the same.' : 'Only the line endings differ.')
  }
  const rows: Markup[] = []
  let [l, r] = [0, 0]
  const add = (...cells: Child[]): unknown => rows.length < MAX_ROWS && rows.push(h('tr', {}, cells))
  const same = (lines: number): void => {
    for (let done = 0; done < lines; done++) add(side(l, left[l++]), side(r, right[r++]))
  }
  for (const [index, { added, removed, count: lines }] of changes.entries()) {
    if (added && changes[index - 1]?.removed) continue
    if (added || removed) {
      const next = changes[index + 1]
      const [gone, come] = removed ? [lines, next?.added ? next.count : 0] : [0, lines]
      for (let at = 0; at < Math.max(gone, come) && rows.length < MAX_ROWS; at++) {
        const [old, fresh] = words(
          at < gone ? left[l + at] : undefined,
          at < come ? right[r + at] : undefined,
        )
        add(side(l + at, old, 'removed'), side(r + at, fresh, 'added'))
      }
      l += gone
      r += come
      continue
    }
    const [after, before] = [index > 0 ? CONTEXT_LINES : 0, index < changes.length - 1 ? CONTEXT_LINES : 0]
    const skipped = lines - after - before
    if (skipped <= CONTEXT_LINES) same(lines)
    else {
      same(after)
      add(h('td.skipped', { colspan: 4 }, count(skipped, 'unchanged line')))
      l += skipped
      r += skipped
      same(before)
    }
  }
  const columns = ['number', 'line', 'number', 'line'].map((kind) => h('col', { class: kind }))
  return [
    h('table.text', {}, h('colgroup', {}, columns), h('tbody', {}, rows)),
    rows.length >= MAX_ROWS &&
      note('There are more differences than fit here. Open each version to read it all.'),
  ]
}

function side(index: number, line: Child, change?: 'added' | 'removed'): Child {
  if (line === undefined) return [h('td.gap'), h('td.gap')]
  return [h('td.number', { class: change }, String(index + 1)), h('td', { class: change }, line)]
}

/** Marks the words in which two lines differ, unless they have little in common. */
function words(left: string | undefined, right: string | undefined): [Child, Child] {
  const parts = left && right && diffWordsWithSpace(left, right, { maxEditLength: MAX_WORD_EDITS })
  if (!parts) return [left, right]
  return [
    parts.map(({ added, removed, value }) => !added && (removed ? h('del', {}, value) : value)),
    parts.map(({ added, removed, value }) => !removed && (added ? h('ins', {}, value) : value)),
  ]
}
