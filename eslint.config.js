import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import typescript from 'typescript-eslint'

/** Packages that only one layer may import. */
const OWNED_PACKAGES = {
  storage: ['lmdb'],
  mount: ['fuse-native'],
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
    rules: {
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
  Object.keys(OWNED_PACKAGES).map((layer) => ({
    files: [`lib/${layer}/**/*.ts`],
    rules: restrictImports(layer),
  })),
  {
    files: ['lib/model/**/*.ts'],
    rules: restrictImports(
      'model',
      { regex: '^\\.\\./', message: 'The model imports no other layer.' },
      { regex: '^node:(?!(crypto|buffer|util|assert)$)', message: 'The model does no I/O.' },
      { regex: '^(fs|net|dgram|https?|os|child_process|timers)(/|$)', message: 'The model does no I/O.' },
    ),
  },
)
