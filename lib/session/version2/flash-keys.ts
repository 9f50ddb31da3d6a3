/** Version 2 keeps flashdata as items with these before their keys. */
export const NEW_FLASH = 'flash:new:';
export const OLD_FLASH = 'flash:old:';

export function isFlashKey(key: string): boolean {
  return key.startsWith(NEW_FLASH) || key.startsWith(OLD_FLASH);
}
