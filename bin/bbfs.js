#!/usr/bin/env node
import { pathToFileURL } from 'node:url'
import { findOrBuild } from './first-run.js'

const main = await findOrBuild().catch((error) => {
  console.error(`bbfs: ${error.message}`)
  process.exit(1)
})
await import(pathToFileURL(main).href)
