export interface GraphNode {
  readonly id: string
  readonly parents: readonly string[]
}

/** Each column holds the id of the node that its line leads down to. */
type Columns = (string | null)[]

/**
 * Draws one node to a row. Each node must come before its parents. A line never changes its column, so each
 * fork and each join is a single horizontal stroke.
 */
export function drawGraph<Node extends GraphNode>(
  nodes: readonly Node[],
  label: (node: Node) => string,
): string[] {
  const columns: Columns = []
  const rows = nodes.map((node) => {
    const above = [...columns]
    const own = columns.includes(node.id) ? columns.indexOf(node.id) : freeColumn(columns, above)
    const touched = new Set([own])
    columns.forEach((id, column) => {
      if (id !== node.id) return
      touched.add(column)
      columns[column] = null
    })
    columns[own] = node.parents[0] ?? null
    for (const parent of node.parents.slice(1)) {
      const column = columns.includes(parent) ? columns.indexOf(parent) : freeColumn(columns, above)
      columns[column] = parent
      touched.add(column)
    }
    return { node, drawing: drawRow(above, columns, own, touched) }
  })
  const width = rows.reduce((widest, { drawing }) => Math.max(widest, drawing.length), 0)
  return rows.map(({ node, drawing }) => `${drawing.padEnd(width)}  ${label(node)}`)
}

/** A column that ends in this row is not free yet: reusing it would draw two lines as one. */
function freeColumn(columns: Columns, above: Columns): number {
  const column = columns.findIndex((id, at) => id === null && !above[at])
  return column === -1 ? columns.length : column
}

function drawRow(above: Columns, below: Columns, own: number, touched: Set<number>): string {
  const [left, right] = [Math.min(...touched), Math.max(...touched)]
  const cells = below.map((id, column) => {
    const gap = column >= left && column < right ? '─' : ' '
    if (column === own) return `*${gap}`
    if (!touched.has(column)) return (id ? '│' : gap) + gap
    const shapes = !above[column] ? '╭┬╮' : id ? '├┼┤' : '╰┴╯'
    return shapes.charAt(column === left ? 0 : column === right ? 2 : 1) + gap
  })
  return cells.join('').trimEnd()
}
