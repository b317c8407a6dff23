import { type Category, InstallerError } from "./errors.ts";

/** Text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark. Nothing else is guessed. */
export function decodeText(bytes: Uint8Array, name: string, category: Category): string {
  const encoding = detectEncoding(bytes);
  const hint = "save it as UTF-8";
  if (encoding === "utf-32") {
    throw new InstallerError(category, `${name}:1: the file is in UTF-32`, { hint });
  }
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    const lossy = new TextDecoder(encoding).decode(bytes);
    const line = lossy.slice(0, lossy.indexOf("\ufffd")).split(/\r\n?|\n/).length;
    throw new InstallerError(
      category,
      `${name}:${line}: this line has bytes that are not valid ${encoding.toUpperCase()}`,
      { hint },
    );
  }
}

function detectEncoding([first, second, third, fourth]: Uint8Array): string {
  const littleEndian = (first === 0xff && second === 0xfe) || (first !== 0 && second === 0);
  if ((first === 0 && second === 0) || (littleEndian && third === 0 && fourth === 0)) {
    return "utf-32";
  }
  if (littleEndian) {
    return "utf-16le";
  }
  return (first === 0xfe && second === 0xff) || first === 0 ? "utf-16be" : "utf-8";
}
