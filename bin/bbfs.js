#!/usr/bin/env node
import { pathToFileURL } from 'node:url'
import zlib from 'node:zlib'
import { findOrBuild } from './first-run.js'

if (!zlib.crc32) {
  console.error(`bbfs: Node ${process.version} is too old. Install Node 20.15, 22.2 or later.`)
  process.exit(1)
}

const main = await findOrBuild().catch((error) => {
  console.error(`bbfs: ${error.message}`)
  process.exit(1)
})
await import(pathToFileURL(main).href)
