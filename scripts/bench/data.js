// Test data. It is the same in every run, and different seeds share no chunks.
import { createCipheriv, createHash } from 'node:crypto'
import { lstatSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { KIB, MIB } from './report.js'

const ZEROS = Buffer.alloc(MIB)
const FILES_PER_FOLDER = 100

/** Returns a function that gives the next random bytes, up to 1 MiB at a time. */
export function noise(seed) {
  const cipher = createCipheriv('aes-256-ctr', createHash('sha256').update(seed).digest(), Buffer.alloc(16))
  return (length) => cipher.update(ZEROS.subarray(0, length))
}

export function* randomBlocks(seed, size) {
  const next = noise(seed)
  for (let left = size; left > 0; left -= MIB) yield next(Math.min(left, MIB))
}

/** A web server's access log. */
export function* logBlocks(size) {
  const next = noise('log')
  const routes = ['users', 'orders', 'items', 'search', 'images', 'carts', 'reviews', 'health']
  let time = Date.UTC(2030, 0, 1)
  const line = (dice) =>
    `${new Date((time += dice[0])).toISOString()} INFO 10.0.${dice[1] % 8}.${dice[2]} ` +
    `"${dice[3] < 200 ? 'GET' : 'POST'} /api/${routes[dice[4] % routes.length]}/${dice.readUInt16LE(5)} HTTP/1.1" ` +
    `status=${dice[7] < 245 ? 200 : 404} bytes=${dice.readUInt16LE(8) % 9000} duration=${dice[10]}ms\n`
  for (let left = size; left > 0;) {
    const dice = next(11 * 4096)
    const lines = Array.from({ length: 4096 }, (_, index) => line(dice.subarray(11 * index)))
    const block = Buffer.from(lines.join('')).subarray(0, left)
    left -= block.length
    yield block
  }
}

export async function writeBlocks(path, blocks) {
  const file = await open(path, 'w')
  try {
    await file.writeFile(blocks)
    await file.sync()
  } finally {
    await file.close()
  }
}

/** Yields `{name, data}`: random bytes, a hundred files to a folder. */
export function* smallFiles(seed, total, least = 200, most = 8 * KIB) {
  const next = noise(seed)
  for (let index = 0; index < total; index++) {
    const size = least + (next(4).readUInt32LE() % (most - least + 1))
    yield { name: `d${Math.floor(index / FILES_PER_FOLDER)}/f${index}`, data: next(size) }
  }
}

/** Awaits `between` before each folder. */
export async function writeFiles(root, files, between = () => {}) {
  let folder
  for (const { name, data } of files) {
    const path = join(root, name)
    if (dirname(path) !== folder) {
      await between()
      mkdirSync((folder = dirname(path)), { recursive: true })
    }
    writeFileSync(path, data)
  }
}

/** Lists a tree with a `stat` of every entry, and counts its files and their bytes. */
export function survey(folder, totals = { files: 0, size: 0 }) {
  for (const name of readdirSync(folder)) {
    const stats = lstatSync(join(folder, name))
    if (stats.isDirectory()) survey(join(folder, name), totals)
    else {
      totals.files++
      totals.size += stats.size
    }
  }
  return totals
}
