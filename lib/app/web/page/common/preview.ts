/** Shows versions of a file: one alone, or two side by side. */
import type { VersionInfo } from '../../../../features/history/labels.js'
import type { Path } from '../../../../model/ids.js'
import { imageType, looksLikeText } from '../../shared/media.js'
import { contentAddress, messageOf, request } from './client.js'
import { difference, linesOf } from './difference.js'
import { h, type Child, type Markup } from './dom.js'
import { bytes, lastName } from './format.js'
import { refresh } from './live.js'
import { button, note, sentence } from './parts.js'

const MAX_TEXT_BYTES = 2_000_000
const MAX_IMAGE_BYTES = 50_000_000
const MAX_LINES = 3000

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
  const contents = await Promise.all(
    versions.map(
      async ({ version }) =>
        new Uint8Array(await (await request(contentAddress(path, version))).arrayBuffer()),
    ),
  )
  if (isImage)
    return h(
      'div.images',
      {},
      versions.map((version) => image(path, version)),
    )
  if (!contents.every(looksLikeText))
    return note('This kind of file cannot be shown here. Choose Open to get it.')
  const [left = '', right] = contents.map((content) => new TextDecoder().decode(content))
  return right === undefined ? text(left) : difference(left, right)
}

function image(path: Path, { version, device }: VersionInfo): Markup {
  return h(
    'figure',
    {},
    h('img', { src: contentAddress(path, version), alt: `${lastName(path)} from ${device}` }),
  )
}

function text(content: string): Child {
  const lines = linesOf(content)
  if (lines.length === 0) return note('This version is empty.')
  const rows = lines
    .slice(0, MAX_LINES)
    .map((line, index) => h('tr', {}, h('td.number', {}, String(index + 1)), h('td', {}, line)))
  return [
    h('table.text', {}, h('colgroup', {}, h('col.number'), h('col')), h('tbody', {}, rows)),
    lines.length > MAX_LINES && note('This is the beginning. Choose Open to read it all.'),
  ]
}
