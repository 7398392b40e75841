/** Two texts side by side, line against line. */
import { diffArrays, diffWordsWithSpace } from 'diff'
import { count } from '../../../../base/count.js'
import { h, type Child, type Markup } from './dom.js'
import { note } from './parts.js'

const CONTEXT_LINES = 3
const MAX_ROWS = 3000
const LINES_LIMIT_MS = 1000
const MAX_WORD_EDITS = 40

export function linesOf(text: string): string[] {
  return text === '' ? [] : text.replace(/\r?\n$/, '').split(/\r?\n/)
}

export function difference(leftText: string, rightText: string): Child {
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
