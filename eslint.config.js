import { dirname, join, relative } from 'node:path'
import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import typescript from 'typescript-eslint'

/** The layers of lib/, lowest first. A file may import from its own layer and from those before it. */
const LAYERS = `
  base model members db content log tree net
  sync sync/transfer sync/collector sync/sync
  snapshots files
  features/import features/sharing features/selective features/history features/status features/server features/repair
  engine/upgrade engine
  frontends/fuse/host frontends/fuse/kernel frontends/fuse/operations frontends/fuse/inotify frontends/fuse
  app/desktop
  app/web/shared app/web/page/common app/web/page/views app/web/page app/web/backend app/web
  app/daemon app/cli/common app/cli/commands app/cli`
  .trim()
  .split(/\s+/)

/** The longest name that fits decides, so a subfolder or a single module can be a layer above its folder. */
function layerOf(file) {
  const path = relative(join(import.meta.dirname, 'lib'), file).replace(/\.[jt]s$/, '/')
  const [longest] = LAYERS.filter((layer) => path.startsWith(`${layer}/`)).sort((a, b) => b.length - a.length)
  return LAYERS.indexOf(longest)
}

/** Reports an import from a higher layer, even of a type, and a file that is in no layer. */
const oneWayLayers = {
  create(context) {
    const own = layerOf(context.filename)
    return {
      Program(node) {
        if (own < 0) context.report({ node, message: 'Add this folder to LAYERS in eslint.config.js.' })
      },
      'ImportDeclaration, ImportExpression, TSImportType, ExportNamedDeclaration, ExportAllDeclaration'(
        node,
      ) {
        if (!node.source?.value?.startsWith('.')) return
        const other = layerOf(join(dirname(context.filename), node.source.value))
        if (other > own) context.report({ node, message: `${LAYERS[own]} is below ${LAYERS[other]}.` })
      },
    }
  },
}

/** The modules that build others, and so may take the whole `Replica`. The rest name the parts that they use. */
const WIRING = [
  'lib/sync/sync.ts',
  'lib/files/vfs.ts',
  'lib/features/{sharing/sharing,server/servers}.ts',
  'lib/engine/{device,upgrade/*}.ts',
  'lib/app/{daemon/offline,web/backend/backend}.ts',
]

/** Packages that only one layer may import. */
const OWNED_PACKAGES = {
  db: ['lmdb'],
  'frontends/fuse': ['fuse-native'],
  net: ['hyperswarm', 'hyperdht', 'noise-handshake', 'noise-curve-ed', 'multicast-dns'],
}

function restrictImports(layer, ...patterns) {
  const paths = Object.entries(OWNED_PACKAGES)
    .filter(([owner]) => owner !== layer)
    .flatMap(([owner, names]) => names.map((name) => ({ name, message: `Only lib/${owner} may import it.` })))
  return { 'no-restricted-imports': ['error', { paths, patterns }] }
}

export default defineConfig(
  { ignores: ['dist', 'build', '.tap', '.node'] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: { eqeqeq: 'error', 'prefer-const': 'error' },
  },
  {
    files: ['lib/**/*.ts'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    plugins: { bbfs: { rules: { 'one-way-layers': oneWayLayers } } },
    rules: {
      'bbfs/one-way-layers': 'error',
      ...restrictImports(null),
      '@typescript-eslint/explicit-module-boundary-types': 'error',
      '@typescript-eslint/switch-exhaustiveness-check': [
        'error',
        { considerDefaultExhaustiveForUnions: true },
      ],
      // The compiler reports these, and knows the underscore convention.
      '@typescript-eslint/no-unused-vars': 'off',
      // `async` without `await` is how a function turns what it throws into a rejection.
      '@typescript-eslint/require-await': 'off',
    },
  },
  {
    files: ['lib/**/*.ts'],
    ignores: WIRING,
    rules: {
      'no-restricted-syntax': [
        'error',
        { selector: 'ImportSpecifier[imported.name="Replica"]', message: 'Name the parts with `Uses`.' },
      ],
    },
  },
  Object.keys(OWNED_PACKAGES).map((layer) => ({
    files: [`lib/${layer}/**/*.ts`],
    rules: restrictImports(layer),
  })),
  {
    files: ['lib/model/**/*.ts'],
    rules: restrictImports(
      'model',
      { regex: '^node:(?!(crypto|buffer|util|assert)$)', message: 'The model does no I/O.' },
      { regex: '^(fs|net|dgram|https?|os|child_process|timers)(/|$)', message: 'The model does no I/O.' },
    ),
  },
)
