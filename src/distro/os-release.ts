// What a system says of its distribution, in os-release(5).

import type { SystemFiles } from "../sources/index/system-files.ts";

export interface Distribution {
  /** Such as "debian". */
  readonly id: string;
  readonly version?: string;
  /** For people, such as "Debian GNU/Linux 13 (trixie)". */
  readonly name: string;
}

export async function distributionOf(system: SystemFiles): Promise<Distribution | undefined> {
  const text = (await system.read("/etc/os-release")) ?? (await system.read("/usr/lib/os-release"));
  if (text === undefined) {
    return undefined;
  }
  const fields = new Map<string, string>();
  for (const line of text.split("\n")) {
    const [, key, value] = /^(\w+)=(.*)$/s.exec(line.trim()) ?? [];
    if (key && value) {
      fields.set(key, unquote(value));
    }
  }
  // The defaults are those of the manual.
  return {
    id: fields.get("ID") ?? "linux",
    version: fields.get("VERSION_ID"),
    name: fields.get("PRETTY_NAME") ?? fields.get("NAME") ?? "Linux",
  };
}

function unquote(value: string): string {
  const [, quote, inner = value] = /^(["'])(.*)\1$/s.exec(value) ?? [];
  return quote === "'" ? inner : inner.replace(/\\(["$`\\])/g, "$1");
}
