/**
 * Views describe elements, and `render` brings the document in line, so that a live update keeps focus,
 * selection and open menus. A string only ever becomes a text node or an attribute's value.
 */
import { printable } from '../../../../base/printable.js'

type Handler = (event: Event) => unknown
/** `key` tells siblings apart. A function is a handler, under a name such as `onclick`. */
export type Props = Record<string, string | number | boolean | Handler | undefined>
export type Child = Markup | string | false | null | undefined | readonly Child[]

export interface Markup {
  readonly tag: string
  readonly props: Props
  readonly children: readonly Child[]
}

const SVG_TAGS = new Set(['svg', 'path', 'circle'])
const drawn = new WeakMap<Node, Markup>()

/** `selector` is a tag with any classes, as in `button.primary`. */
export function h(selector: string, props: Props = {}, ...children: Child[]): Markup {
  const [tag = 'div', ...classes] = selector.split('.')
  if (typeof props.class === 'string') classes.push(props.class)
  return { tag, props: { ...props, class: classes.join(' ') || undefined }, children }
}

export function render(parent: Element, ...children: Child[]): void {
  const items = flatten(children)
  const spare = new Map<string, ChildNode[]>()
  for (const node of [...parent.childNodes].reverse()) {
    const kind = kindOf(drawn.get(node) ?? '')
    const alike = spare.get(kind) ?? []
    alike.push(node)
    spare.set(kind, alike)
  }
  const placed = items.map((item) => ({ item, node: spare.get(kindOf(item))?.pop() ?? create(item) }))
  // Unused nodes are removed first. Otherwise a node would have to be moved past them, and would lose the focus.
  for (const node of [...spare.values()].flat()) node.remove()
  let next = parent.firstChild
  for (const { item, node } of placed) {
    update(node, item)
    if (node === next) next = next.nextSibling
    else parent.insertBefore(node, next)
  }
}

function flatten(child: Child): (Markup | string)[] {
  if (!child) return []
  return typeof child === 'string' || 'tag' in child ? [child] : child.flatMap(flatten)
}

function kindOf(item: Markup | string): string {
  return typeof item === 'string' ? '' : `${item.tag} ${String(item.props.key ?? '')}`
}

function create(item: Markup | string): ChildNode {
  if (typeof item === 'string') return document.createTextNode('')
  if (SVG_TAGS.has(item.tag)) return document.createElementNS('http://www.w3.org/2000/svg', item.tag)
  return document.createElement(item.tag)
}

function update(node: ChildNode, item: Markup | string): void {
  if (typeof item === 'string') {
    // Control characters are escaped, since one that reverses text could make one name pass for another.
    const text = item.replace(/[^\n\t]+/g, printable)
    if (node.nodeValue !== text) node.nodeValue = text
    return
  }
  const before = drawn.get(node)
  if (before === item) return
  drawn.set(node, item)
  const element = node as Element
  for (const name of Object.keys({ ...before?.props, ...item.props })) {
    const value = item.props[name]
    if (name === 'key' || value === before?.props[name]) continue
    if (name.startsWith('on')) Reflect.set(element, name, value ?? null)
    else if (value === undefined || value === false) element.removeAttribute(name)
    else element.setAttribute(name, value === true ? '' : String(value))
  }
  render(element, item.children)
  // Once the user has picked an option, a <select> ignores `selected` attributes, so its value is set directly.
  if (element instanceof HTMLSelectElement) element.value = String(item.props.value)
}

export function valueOf(event: Event): string {
  return (event.target as HTMLInputElement | HTMLSelectElement).value
}
