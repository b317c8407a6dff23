import { distance } from "fastest-levenshtein";

const words = (text: string): string[] => text.split(" ");

/** Without `no` before them, and without values. */
const OF_ALL = words(
  "defaults rw ro auto fail _netdev user users owner group exec suid dev atime diratime relatime strictatime lazytime sync async dirsync iversion mand symfollow silent loud comment context fscontext defcontext rootcontext",
);
const EXT = words(
  "acl user_xattr errors data data_err commit barrier discard delalloc auto_da_alloc journal_checksum journal_async_commit journal_ioprio stripe quota usrquota grpquota prjquota usrjquota grpjquota jqfmt grpid bsdgroups sysvgroups resuid resgid init_itable block_validity dioread_lock dioread_nolock dax i_version inlinecrypt max_batch_time min_batch_time inode_readahead_blks mbcache",
);
const BY_TYPE: Readonly<Record<string, readonly string[]>> = {
  btrfs: words(
    "acl autodefrag barrier commit compress compress-force datacow datasum degraded device discard fatal_errors flushoncommit max_inline metadata_ratio skip_balance space_cache clear_cache ssd ssd_spread thread_pool treelog user_subvol_rm_allowed",
  ),
  ext2: EXT,
  ext3: EXT,
  ext4: EXT,
  vfat: words(
    "uid gid umask dmask fmask codepage iocharset shortname utf8 flush discard errors tz time_offset showexec quiet check allow_utime",
  ),
  xfs: words(
    "allocsize attr2 dax discard grpid bsdgroups sysvgroups filestreams inode32 inode64 largeio logbufs logbsize logdev rtdev align uuid quota uquota usrquota gquota grpquota pquota prjquota uqnoenforce gqnoenforce pqnoenforce sunit swidth swalloc wsync",
  ),
};

/** The first option that a filesystem is not known to take. One that another takes, or that is nearly a known one, is `certain` to fail. */
export function unknownOption(
  type: string,
  options: string,
): { name: string; isCertain: boolean; close?: string } | undefined {
  const own = Object.hasOwn(BY_TYPE, type) ? BY_TYPE[type] : undefined;
  const spellings = (names: readonly string[]): string[] => names.flatMap((name) => [name, `no${name}`]);
  const known = spellings([...OF_ALL, ...(own ?? [])]);
  const name = options
    .split(",")
    .map((option) => option.replace(/=.*/, ""))
    .find((option) => !known.includes(option) && !/^x-/i.test(option));
  if (!own || name === undefined) {
    return undefined;
  }
  const close = known.find((other) => distance(name, other) <= (name.length > 6 ? 2 : 1));
  return {
    name,
    close,
    isCertain: close !== undefined || spellings(Object.values(BY_TYPE).flat()).includes(name),
  };
}

const COMPRESSION = /^(no|none|lzo|zlib|zstd)(:-?\d+)?$/;
const VALUES: Readonly<Record<string, RegExp>> = {
  compress: COMPRESSION,
  "compress-force": COMPRESSION,
  errors: /^(continue|remount-ro|panic)$/,
  data: /^(journal|ordered|writeback)$/,
  commit: /^\d+$/,
  discard: /^a?sync$/,
  space_cache: /^v[12]$/,
  ...Object.fromEntries(["umask", "dmask", "fmask"].map((name) => [name, /^[0-7]+$/])),
};

/** The first of the common options whose value no filesystem takes. */
export function misvaluedOption(options: string): string | undefined {
  return options.split(",").find((option) => {
    const [, name = "", value = ""] = /^([^=]*)=(.*)$/.exec(option) ?? [];
    return Object.hasOwn(VALUES, name) && !VALUES[name]?.test(value);
  });
}
