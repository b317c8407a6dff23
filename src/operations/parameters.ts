// The JSON schemas of parameters that several operations share. Spread one, and add the parameter's own
// `description`. A `title` is what a message says was expected.

import { SIZE_WITH_UNIT } from "../core/sizes.ts";
import { FILESYSTEM_NAMES } from "../filesystems/registry.ts";

const NON_CONTROL_CHARACTER = "[^\\u0000-\\u001f\\u007f]";

export const text = {
  type: "string",
  title: "one line of text",
  pattern: `^${NON_CONTROL_CHARACTER}*$`,
} as const;

/** Unlike `text`, it is never empty. */
export const line = { type: "string", title: "one line of text", pattern: "^[^\\u0000-\\u001f]+$" } as const;

export const path = { type: "string", title: "a path", pattern: `^${NON_CONTROL_CHARACTER}+$` } as const;

export const filePath = {
  type: "string",
  title: 'an absolute path without ".."',
  pattern: "^(?!.*/\\.\\.(/|$))/[^\\u0000-\\u001f]*[^/\\u0000-\\u001f]$",
} as const;

export const command = { type: "string", title: "a shell command", pattern: "^[^\\u0000]*$" } as const;

/** The name of one of the recipe's `disks`. */
export const DISK_NAME = "[A-Za-z][A-Za-z0-9_-]*";
/** An absolute path, `@disk`, or `@disk:partition`. */
export const DEVICE = `/${NON_CONTROL_CHARACTER}+|@${DISK_NAME}(:[1-9][0-9]*)?`;

export const device = {
  type: "string",
  title: 'a device, such as "/dev/sda1" or "@main:1"',
  pattern: `^(${DEVICE})$`,
  // Marks the values that name a device, wherever they are in a step's parameters.
  $comment: "device",
} as const;

export const disk = {
  ...device,
  title: 'a disk, such as "/dev/sda" or "@main"',
  pattern: `^(/${NON_CONTROL_CHARACTER}+|@${DISK_NAME})$`,
} as const;

export const partitionNumber = {
  type: "integer",
  title: "a partition number from 1",
  description: "The partition's number.",
  minimum: 1,
} as const;

export const filesystem = {
  type: "string",
  enum: FILESYSTEM_NAMES,
  description: "The filesystem to make.",
} as const;

export const filesystemOrNone = {
  type: "string",
  enum: [...FILESYSTEM_NAMES, "none"],
  description: "The filesystem to make. `none` leaves it empty, for `pvcreate`.",
} as const;

export const label = { ...text, description: "The filesystem's label." } as const;

/** 4 PiB. Not far beyond that, a JavaScript number no longer counts bytes exactly. */
export const MOST_MIB = 2 ** 32;

export const sizeWithUnit = { type: "string", pattern: `^${SIZE_WITH_UNIT}$` } as const;

export const size = {
  title: 'a size in MiB, or with a unit such as "4GiB"',
  anyOf: [{ type: "number", exclusiveMinimum: 0, maximum: MOST_MIB }, sizeWithUnit],
} as const;

/** A size with a unit, or a percentage. */
const AMOUNT = `(${SIZE_WITH_UNIT}|(100|[0-9]{1,2}(\\.[0-9]+)?)%)`;
const positionInMiB = { type: "number", minimum: 0, maximum: MOST_MIB } as const;
const POSITION_TITLE =
  'a position: MiB, with a unit such as "4GiB", a share such as "50%", or from the end such as "-4GiB"';

export const start = {
  title: POSITION_TITLE,
  anyOf: [positionInMiB, { type: "string", pattern: `^-?${AMOUNT}$` }],
} as const;

export const end = {
  title: `${POSITION_TITLE}; a size such as "+4GiB"; or -1 for the end of the disk`,
  anyOf: [positionInMiB, { type: "string", pattern: `^[+-]?${AMOUNT}$` }, { type: "number", enum: [-1] }],
} as const;

export const hostFile = {
  type: "object",
  properties: { file: path },
  required: ["file"],
  additionalProperties: false,
} as const;

export const secret = {
  title: 'a secret: one line of text, {"env": NAME} or {"file": PATH}',
  // Marks the values that become a `Secret`.
  writeOnly: true,
  anyOf: [
    { type: "string", pattern: "^[^\\u0000\\r\\n]*$" },
    { type: "object", properties: { env: path }, required: ["env"], additionalProperties: false },
    hostFile,
  ],
} as const;

/** A secret that is only ever compared with what somebody types, so that its hash will do. */
export const loginPassword = {
  ...secret,
  title: 'a secret: one line of text, {"env": NAME}, {"file": PATH} or {"hash": TEXT}',
  anyOf: [
    ...secret.anyOf,
    { type: "object", properties: { hash: text }, required: ["hash"], additionalProperties: false },
  ],
} as const;

export const accountName = {
  type: "string",
  title: "an account name: up to 32 letters, digits and `_.-`, not starting with `-`",
  pattern: "^(?![0-9]+$)(?!\\.\\.?$)[A-Za-z0-9_.][A-Za-z0-9_.@-]{0,31}\\$?$",
} as const;

const LVM_NAME = "[A-Za-z0-9_+.][A-Za-z0-9_+.-]{0,126}";

export const lvmName = {
  type: "string",
  title: "an LVM name: letters, digits and `_+.-`, not starting with `-`",
  pattern: `^${LVM_NAME}$`,
} as const;

export const volume = {
  type: "string",
  title: 'a logical volume as "group/volume"',
  description: "The logical volume.",
  pattern: `^${LVM_NAME}/${LVM_NAME}$`,
} as const;
