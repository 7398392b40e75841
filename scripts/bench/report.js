export const KIB = 1024
export const MIB = 1024 * KIB
export const GIB = 1024 * MIB
export const NONE = '-'

export const count = (value) => value.toLocaleString('en-US')
export const figure = (value) => count(Number(value.toPrecision(3)))
export const percent = (value) => `${figure(value * 100)}%`
export const times = (value) => (Number.isFinite(value) ? `${figure(value)}x` : NONE)
export const progress = (text) => console.error(`... ${text}`)

export function seconds(value) {
  if (value === undefined) return NONE
  return value < 1 ? `${figure(value * 1000)} ms` : `${figure(value)} s`
}

export function bytes(value) {
  if (value === undefined) return NONE
  const [unit, size] = Object.entries({ GiB: GIB, MiB: MIB, KiB: KIB }).find(([, it]) => value >= it) ?? [
    'B',
    1,
  ]
  return `${figure(value / size)} ${unit}`
}

/** Each target gives two cells, itself and the verdict. There is no verdict on what was not measured. */
function target(text, met, ...measured) {
  return [text, measured.every(Number.isFinite) ? (met ? 'met' : 'missed') : NONE]
}

export const NO_TARGET = [NONE, NONE]
export const under = (value, limit, show) => target(`under ${show(limit)}`, value < limit, value)
export const over = (value, limit, show) => target(`over ${show(limit)}`, value > limit, value)
export const atMost = (value, limit, show) => target(`at most ${show(limit)}`, value <= limit, value, limit)
export const atLeast = (value, limit, show) => target(`at least ${show(limit)}`, value >= limit, value)

export function table(title, columns, rows, note) {
  const lines = [columns, columns.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`)
  console.log(`\n### ${title}\n\n${lines.join('\n')}${note ? `\n\n${note.replace(/\n\s+/g, '\n')}` : ''}`)
}
