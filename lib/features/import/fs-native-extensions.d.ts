// The parts of fs-native-extensions that bbfs uses.
declare module 'fs-native-extensions' {
  const native: {
    listAttrs(descriptor: number): Promise<string[]>
    getAttr(descriptor: number, name: string): Promise<Buffer | null>
    setAttr(descriptor: number, name: string, value: Buffer): Promise<void>
  }
  export default native
}
