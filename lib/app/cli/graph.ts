export interface GraphNode {
  readonly id: string
  readonly parents: readonly string[]
}

/** Each lane holds the id of the node that its line leads down to. */
type Lanes = (string | null)[]

/**
 * Draws nodes, given with each before its parents, one to a line. A line never changes its column, so each
 * fork and each join is a single horizontal stroke.
 */
export function drawGraph<Node extends GraphNode>(
  nodes: readonly Node[],
  label: (node: Node) => string,
): string[] {
  const lanes: Lanes = []
  const rows = nodes.map((node) => {
    const above = [...lanes]
    const own = lanes.includes(node.id) ? lanes.indexOf(node.id) : freeLane(lanes, above)
    const touched = new Set([own])
    lanes.forEach((id, lane) => {
      if (id !== node.id) return
      touched.add(lane)
      lanes[lane] = null
    })
    lanes[own] = node.parents[0] ?? null
    for (const parent of node.parents.slice(1)) {
      const lane = lanes.includes(parent) ? lanes.indexOf(parent) : freeLane(lanes, above)
      lanes[lane] = parent
      touched.add(lane)
    }
    return { node, drawing: drawRow(above, lanes, own, touched) }
  })
  const width = rows.reduce((widest, { drawing }) => Math.max(widest, drawing.length), 0)
  return rows.map(({ node, drawing }) => `${drawing.padEnd(width)}  ${label(node)}`)
}

/** A lane that ends in this row is not free yet: reusing it would draw two lines as one. */
function freeLane(lanes: Lanes, above: Lanes): number {
  const lane = lanes.findIndex((id, at) => id === null && !above[at])
  return lane === -1 ? lanes.length : lane
}

function drawRow(above: Lanes, below: Lanes, own: number, touched: Set<number>): string {
  const [left, right] = [Math.min(...touched), Math.max(...touched)]
  const cells = below.map((id, lane) => {
    const gap = lane >= left && lane < right ? '─' : ' '
    if (lane === own) return `*${gap}`
    if (!touched.has(lane)) return (id ? '│' : gap) + gap
    const shapes = !above[lane] ? '╭┬╮' : id ? '├┼┤' : '╰┴╯'
    return shapes.charAt(lane === left ? 0 : lane === right ? 2 : 1) + gap
  })
  return cells.join('').trimEnd()
}
