#!/usr/bin/env node
import { existsSync } from 'node:fs'

const main = new URL('../dist/cli/main.js', import.meta.url)
// npm builds dist/ on installing, unless install scripts were blocked.
if (!existsSync(main)) await import('../scripts/compile.js')
await import(main.href)
