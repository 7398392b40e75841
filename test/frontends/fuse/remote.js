import { constants } from 'node:fs'

/** Changes a MemoryFileSystem by path behind the kernel's back, as another device would. */
export class Remote {
  constructor(fs) {
    this.fs = fs
  }

  node(path) {
    return path.split('/').reduce((node, name) => (name ? node?.children.get(name) : node), this.fs.root)
  }

  locate(path) {
    const cut = path.lastIndexOf('/') + 1
    return { parent: this.node(path.slice(0, cut)).id, name: path.slice(cut) }
  }

  add(path, mode, data) {
    const at = this.locate(path)
    const node = this.fs.attach(at.parent, at.name, this.fs.newNode(mode, data))
    this.fs.listener({ type: 'added', at, folder: Boolean(node.children) })
  }

  mkdir(path) {
    this.add(path, constants.S_IFDIR | 0o755)
  }

  symlink(path, target) {
    this.add(path, constants.S_IFLNK | 0o777, Buffer.from(target))
  }

  write(path, text) {
    if (!this.node(path)) return this.add(path, constants.S_IFREG | 0o644, Buffer.from(text))
    const at = this.locate(path)
    const old = this.fs.detach(at.parent, at.name)
    this.fs.attach(at.parent, at.name, this.fs.newNode(old.mode, Buffer.from(text))).inode = old.inode
    this.fs.listener({ type: 'replaced', at, node: old.id })
  }

  remove(path) {
    const at = this.locate(path)
    const node = this.fs.detach(at.parent, at.name)
    this.fs.listener({ type: 'removed', at, folder: Boolean(node.children), node: node.id })
  }

  move(source, target) {
    const [from, to] = [this.locate(source), this.locate(target)]
    this.fs.rename(from, to, { replace: false })
    this.fs.listener({ type: 'moved', from, to, folder: Boolean(this.node(target).children) })
  }

  chmod(path, mode) {
    const node = this.node(path)
    node.mode = (node.mode & constants.S_IFMT) | mode
    this.fs.listener({ type: 'attributes', node: node.id, at: this.locate(path) })
  }
}
