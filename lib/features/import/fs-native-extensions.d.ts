// The parts of fs-native-extensions that bbfs uses.
declare module 'fs-native-extensions' {
  const native: {
    listAttrsSync(descriptor: number): string[]
    getAttrSync(descriptor: number, name: string): Buffer | null
    setAttr(descriptor: number, name: string, value: Buffer): Promise<void>
  }
  export default native
}
