/** The process of a `SeedRunner`. */
import { simulate } from './simulate.js'

// Fewer and larger pools leave the garbage collector less to free.
Buffer.poolSize = 64 * 1024

process.on('message', async ({ seed, ...options }) => {
  let headline
  const onFailure = (error) => (headline = error.message.split('\n')[0])
  const report = await simulate(seed, { ...options, onFailure })
  process.send({ failure: report && { headline, report } })
})
process.on('disconnect', () => process.exit())
