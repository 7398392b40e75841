#!/usr/bin/env node
// Builds the patched FUSE binding ahead of the first mount, and prints its path. Needs dist/.
import { messageOf } from '../dist/base/errors.js'
import { buildBinding } from '../dist/frontends/fuse/host/native.js'

try {
  console.log(await buildBinding())
} catch (error) {
  console.error(messageOf(error))
  process.exitCode = 1
}
