export interface DpkgEntry {
  readonly name: string;
  readonly architecture: string;
  readonly version: string;
  /** The last word of its status, such as `installed` or `config-files`. */
  readonly state: string;
}

/** The stanzas of dpkg's database. One without a status, as in distroless images, counts as installed. */
export function parseDpkgStatus(text: string): DpkgEntry[] {
  return text.split(/\r?\n(?:[ \t]*\r?\n)+/).flatMap((stanza) => {
    const field = (name: string): string | undefined =>
      new RegExp(`^${name}:(.*)$`, "im").exec(stanza)?.[1]?.trim();
    const name = field("Package");
    if (!name) {
      return [];
    }
    const state = field("Status")?.split(/\s+/).at(-1) ?? "installed";
    return [{ name, architecture: field("Architecture") ?? "", version: field("Version") ?? "", state }];
  });
}

export function isInstalled({ state }: DpkgEntry): boolean {
  return ["installed", "triggers-pending", "triggers-awaited"].includes(state);
}

export const DPKG_STATUS = "/var/lib/dpkg/status";
