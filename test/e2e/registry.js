/** An npm registry on loopback that serves this checkout's production dependencies from node_modules. */
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

export const CHECKOUT = fileURLToPath(new URL('../..', import.meta.url))

const readJson = (...path) => JSON.parse(readFileSync(join(CHECKOUT, ...path), 'utf8'))

export async function startRegistry(t) {
  const packages = Object.entries(readJson('package-lock.json').packages)
    .filter(([folder, { dev }]) => folder && !dev && existsSync(join(CHECKOUT, folder, 'package.json')))
    .map(([folder]) => ({ folder, manifest: readJson(folder, 'package.json') }))

  const server = createServer((request, response) => {
    const wanted = decodeURIComponent(request.url.slice(1))
    const archive = packages.find(({ folder }) => wanted === `${folder}.tgz`)
    if (archive) {
      const args = ['-c', '--hard-dereference', '--exclude=./node_modules', '--transform=s,^.,package,', '.']
      return spawn('tar', args, { cwd: join(CHECKOUT, archive.folder) }).stdout.pipe(response)
    }
    const versions = packages
      .filter(({ manifest }) => manifest.name === wanted)
      .map(({ folder, manifest }) => [
        manifest.version,
        { ...manifest, dist: { tarball: `${url}${folder}.tgz` } },
      ])
    response.writeHead(versions.length > 0 ? 200 : 404, { 'content-type': 'application/json' })
    response.end(JSON.stringify({ name: wanted, 'dist-tags': {}, versions: Object.fromEntries(versions) }))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => server.close())
  const url = `http://127.0.0.1:${server.address().port}/`
  return url
}
