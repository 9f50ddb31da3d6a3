/** Version 2 stores flashdata that is waiting for the next request under this prefix. */
export const NEW_FLASH = 'flash:new:';
/** Version 2 stores flashdata that the current request can read under this prefix. */
export const OLD_FLASH = 'flash:old:';

export function isFlashKey(key: string): boolean {
  return key.startsWith(NEW_FLASH) || key.startsWith(OLD_FLASH);
}
