/** Adds up the lengths of the parts that are present. */
export function totalLength(parts: readonly ({ readonly length: number } | undefined)[]): number {
  let total = 0
  for (const part of parts) total += part?.length ?? 0
  return total
}
