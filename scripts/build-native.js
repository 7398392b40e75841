#!/usr/bin/env node
// Builds the patched FUSE binding ahead of the first mount, and prints its path. Needs dist/.
import { messageOf } from '../dist/model/errors.js'
import { buildBinding } from '../dist/mount/native-build.js'

try {
  console.log(await buildBinding())
} catch (error) {
  console.error(messageOf(error))
  process.exitCode = 1
}
