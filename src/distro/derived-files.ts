// Files in /etc that a tool makes from other files. A merge of such a file would keep the old image's part of it.

export interface DerivedFile {
  /** A file or a folder. */
  readonly path: string;
  /** Makes it anew. */
  readonly command: readonly [string, ...string[]];
}

export const DERIVED_FILES: readonly DerivedFile[] = [
  // With -X it makes no links, which a read-only folder would refuse.
  { path: "/etc/ld.so.cache", command: ["ldconfig", "-X"] },
  { path: "/etc/ssl/certs/ca-certificates.crt", command: ["update-ca-certificates"] },
  { path: "/etc/pki/ca-trust/extracted", command: ["update-ca-trust"] },
  { path: "/etc/ca-certificates/extracted", command: ["update-ca-trust"] },
  { path: "/etc/udev/hwdb.bin", command: ["systemd-hwdb", "update"] },
];
