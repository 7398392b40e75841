/** Such as "1 file" or "2,000 files". The web page loads this module too, so it imports nothing. */
export function count(number: number, noun: string): string {
  // The first use of a locale would hold the daemon up for tens of milliseconds.
  const digits = Number.isSafeInteger(number)
    ? String(number).replace(/\B(?=(\d{3})+$)/g, ',')
    : number.toLocaleString('en')
  return `${digits} ${noun}${number === 1 ? '' : 's'}`
}
