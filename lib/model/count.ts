/** Such as "1 file" or "2,000 files". The web page loads this module too, so it imports nothing. */
export function count(number: number, noun: string): string {
  return `${number.toLocaleString('en')} ${noun}${number === 1 ? '' : 's'}`
}
