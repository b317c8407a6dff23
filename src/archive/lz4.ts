// Decodes LZ4's block format, which filesystems use without the frames that the lz4 tool expects.

const MIN_MATCH = 4;
/** A length of this value in a token continues in the following bytes. */
const LONG_LENGTH = 15;

/** Stops at `maxBytes`, at the end of the input, or where the input is corrupt. The caller checks the length. */
export function decodeLz4Block(input: Buffer, maxBytes: number): Buffer {
  const output = Buffer.alloc(maxBytes);
  let read = 0;
  let written = 0;
  const readLength = (inToken: number): number => {
    let length = inToken;
    let continues = inToken === LONG_LENGTH;
    while (continues) {
      const byte = input[read++] ?? 0;
      length += byte;
      continues = byte === 255;
    }
    return length;
  };

  while (read < input.length && written < maxBytes) {
    const token = input[read++] ?? 0;
    const literals = readLength(token >> 4);
    written += input.subarray(read, read + literals).copy(output, written);
    read += literals;
    if (read + 2 > input.length) {
      break;
    }

    const distance = input.readUInt16LE(read);
    read += 2;
    if (distance === 0 || distance > written) {
      break;
    }
    // A match may overlap its own output, so it is copied byte by byte.
    const end = Math.min(written + readLength(token & LONG_LENGTH) + MIN_MATCH, maxBytes);
    for (; written < end; written++) {
      output[written] = output[written - distance] ?? 0;
    }
  }
  return output.subarray(0, written);
}
