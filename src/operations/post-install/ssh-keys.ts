// Recognises the lines of an authorized_keys file, as sshd(8) describes them.

/** Options, in which spaces are quoted; the key's type; the key; and a comment. */
const LINE =
  /^(?:(?:[^\s"]|"(?:\\.|[^"\\])*")+\s+)?((?:ssh|ecdsa|sk)-[\w@.-]+)\s+([A-Za-z0-9+/]+={0,2})(?:\s.*)?$/;

/** The number of fields in a key, by the start of its type. */
const FIELD_COUNTS = {
  "ssh-ed25519": 2,
  "ssh-rsa": 3,
  "ssh-dss": 5,
  "ecdsa-": 3,
  "sk-ssh-": 3,
  "sk-ecdsa-": 4,
};

/** The key in a line, in base64. Undefined if the line has none, or one that was cut short. */
export function publicKeyIn(line: string): string | undefined {
  const [, type = "", key = ""] = LINE.exec(line.trim()) ?? [];
  const fields = fieldsOf(Buffer.from(key, "base64"));
  const [, leastFields = 2] = Object.entries(FIELD_COUNTS).find(([start]) => type.startsWith(start)) ?? [];
  const isWhole = fields.length >= leastFields && fields[0]?.toString() === type;
  return isWhole && !line.trim().startsWith("#") ? key : undefined;
}

/** Splits fields that each begin with their length. Returns none unless the last one ends with the bytes. */
function fieldsOf(bytes: Buffer): Buffer[] {
  const fields: Buffer[] = [];
  let offset = 0;
  while (offset + 4 <= bytes.length) {
    const end = offset + 4 + bytes.readUInt32BE(offset);
    fields.push(bytes.subarray(offset + 4, end));
    offset = end;
  }
  return offset === bytes.length ? fields : [];
}
