import t from 'tap'
import { drawGraph } from '../../../dist/app/cli/common/graph.js'

/** Each word is a commit and then its parents, one letter each. */
function draw(history) {
  const nodes = history.split(' ').map(([id, ...parents]) => ({ id, parents }))
  return drawGraph(nodes, ({ id }) => id)
}

t.test('one device alone makes a straight line', async (t) => {
  t.strictSame(draw('cb ba a'), ['*  c', '*  b', '*  a'])
})

t.test('concurrent commits stand side by side between their fork and their join', async (t) => {
  t.strictSame(draw('dbc ca ba a'), ['*─╮  d', '│ *  c', '* │  b', '*─╯  a'])
})

t.test('three heads meet at their ancestor', async (t) => {
  t.strictSame(draw('da ca ba a'), ['*      d', '│ *    c', '│ │ *  b', '*─┴─╯  a'])
})

t.test('a line passes over those that it does not join', async (t) => {
  t.strictSame(draw('ea db ca a b'), ['*      e', '│ *    d', '│ │ *  c', '*─│─╯  a', '  *    b'])
})
