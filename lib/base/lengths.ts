/** An absent part counts for nothing. */
export function totalLength(parts: readonly ({ readonly length: number } | undefined)[]): number {
  let total = 0
  for (const part of parts) total += part?.length ?? 0
  return total
}
