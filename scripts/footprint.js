// Prints the bytes of metadata that each small file takes on disk. docs/performance.md describes the method.
// Usage: node scripts/footprint.js FILES [DEVICES]
import { bytesPerFile } from '../test/support/footprint.js'

const [files, devices = 1] = process.argv.slice(2).map(Number)
if (![files, devices].every((count) => Number.isInteger(count) && count > 0)) {
  console.error('Usage: node scripts/footprint.js FILES [DEVICES]')
  process.exit(2)
}

const names = Array.from({ length: devices }, (_, index) => (index === 0 ? 'author' : `receiver ${index}`))
console.table(await bytesPerFile(names, files))
