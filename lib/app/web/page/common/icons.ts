import { h, type Markup } from './dom.js'

const RING = 'M12 3a9 9 0 1 0 0 18a9 9 0 0 0 0-18z'

/** Strokes on a grid of 24. */
const SHAPES = {
  overview: 'M4 4h7v9H4zM15 4h5v5h-5zM15 13h5v7h-5zM4 17h7v3H4z',
  folder: 'M3 7a2 2 0 0 1 2-2h4l2 2.5h8a2 2 0 0 1 2 2V17a2 2 0 0 1-2 2H5a2 2 0 0 1-2-2z',
  file: 'M7 3h7l5 5v11a2 2 0 0 1-2 2H7a2 2 0 0 1-2-2V5a2 2 0 0 1 2-2zM14 3v5h5',
  symlink: 'M5 19v-4a6 6 0 0 1 6-6h8M15 5l4 4-4 4',
  share:
    'M9 5a3.5 3.5 0 1 0 0 7a3.5 3.5 0 0 0 0-7zM3 20a6 5 0 0 1 12 0M16 5.5a3.3 3.3 0 0 1 0 6M18 15.5c2 .8 3 2.5 3 4.5',
  conflict: 'M12 21v-7L6 8V3M12 14l6-6V3M3.5 5.5L6 3l2.5 2.5M15.5 5.5L18 3l2.5 2.5',
  history: `${RING}M12 7v5l3.5 2`,
  trash: 'M4 7h16M9 7V4h6v3M6 7l1 13h10l1-13M10 11v5M14 11v5',
  device: 'M5 5h14v11H5zM2.5 19.5h19',
  done: `${RING}M8 12.5l3 3 5-6.5`,
  syncing: 'M4 11a8 8 0 0 1 14.5-3.5M19 3v5h-5M20 13a8 8 0 0 1-14.5 3.5M5 21v-5h5',
  cloud: 'M7 18a4.5 4.5 0 0 1-.5-9a6 6 0 0 1 11.5 1.5a3.8 3.8 0 0 1-.5 7.5z',
  absent: `${RING}M6 6l12 12`,
  warning: 'M12 4l9.5 16h-19zM12 10v4.5M12 17.3v.2',
  paused: `${RING}M10 9v6M14 9v6`,
  more: 'M5 11.5v1M12 11.5v1M19 11.5v1',
} as const

export type Icon = keyof typeof SHAPES

export type Tone = 'good' | 'warn' | 'bad' | 'accent' | 'plain'

export function icon(name: Icon): Markup {
  return h(
    'svg.icon',
    { class: `icon-${name}`, viewBox: '0 0 24 24', 'aria-hidden': 'true' },
    h('path', { d: SHAPES[name] }),
  )
}
