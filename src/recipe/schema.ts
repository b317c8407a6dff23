// The JSON Schemas of a recipe and its parts. A `title` completes "expected …" in error messages, and a
// `description` goes into RECIPE.md.

import { ADAPTATIONS } from "../distro/adaptations/registry.ts";
import { INITRAMFS_MODES } from "../distro/initramfs/mode.ts";
import {
  command,
  device,
  line,
  MOST_MIB,
  path,
  secret,
  size,
  sizeWithUnit,
} from "../operations/parameters.ts";
import { IMAGE_FORMATS } from "../system/block/image-formats.ts";
import { oneOrPerLayer, sourceProperties } from "./source-schema.ts";

export const MAX_STEPS = 10_000;

const operation = { type: "string", description: "The operation's name." } as const;
const params = {
  description: "Its parameters: a list in the operation's order, or an object by name.",
} as const;

export const setupStepSchema = {
  type: "object",
  properties: {
    disk: { type: "string", description: "The disk to act on. LVM steps ignore it." },
    operation,
    params,
  },
  required: ["operation"],
  additionalProperties: false,
} as const;

export const postStepSchema = {
  type: "object",
  properties: {
    chroot: {
      type: "boolean",
      description: "Whether the step acts on the installed system. If not, it acts on the host.",
    },
    root: { type: "string", enum: ["a", "b", "both"], description: "The root to act on; `a` by default." },
    operation,
    params,
  },
  required: ["operation"],
  additionalProperties: false,
} as const;

const wildcard = { ...line, title: "text, in which * stands for any" } as const;

export const matchSchema = {
  type: "object",
  properties: {
    size: { ...size, description: "Its size, within 1%." },
    minSize: { ...size, description: "Its least size." },
    maxSize: { ...size, description: "Its greatest size." },
    model: { ...wildcard, description: "Its model, in any letter case, as `installer disks` shows it." },
    serial: { ...wildcard, description: "Its serial number." },
    transport: { ...wildcard, description: "Such as `nvme`, `sata`, `virtio` or `usb`." },
    rotational: { type: "boolean", description: "Whether it spins." },
    removable: {
      type: "boolean",
      description:
        "Without this, a removable disk, a loop device or an array matches only by `serial` or `transport`.",
    },
    choose: {
      type: "string",
      enum: ["smallest", "largest", "first"],
      description: "Which to take of several, by size and then by name. Without this, several are refused.",
    },
  },
  additionalProperties: false,
} as const;

export const diskSchema = {
  type: "object",
  properties: {
    image: { ...path, description: "An image file, made sparse if it is missing." },
    size: {
      title: 'a size in MiB, or with a unit such as "8GiB"',
      anyOf: [{ type: "number", minimum: 1, maximum: MOST_MIB }, sizeWithUnit],
      description: "The size of a new image file. A smaller one is grown, and a larger one left.",
    },
    format: {
      type: "string",
      enum: IMAGE_FORMATS,
      description:
        "The image file's [format](docs/templates.md); `raw` by default. A file in any other is made anew, and " +
        "replaces an existing one once it is whole.",
    },
    path: {
      type: "string",
      title: 'a disk, such as "/dev/sda"',
      pattern: "^/[^\\u0000-\\u001f]+$",
      description: "A block device.",
    },
    match: {
      ...matchSchema,
      description: "Picks a disk of the machine; never the running system's, nor the source's.",
    },
  },
  additionalProperties: false,
} as const;

export const mountpointSchema = {
  type: "object",
  properties: {
    partition: { ...device, description: "A partition, or a logical volume as `/dev/GROUP/VOLUME`." },
    target: {
      type: "string",
      title: 'an absolute path without ".."',
      pattern: "^(?!.*/\\.\\.(/|$))/[^\\u0000-\\u001f]*$",
      description: "Where it is mounted. The first `/` is root A, and a second is root B.",
    },
    options: {
      type: "string",
      title: "mount options, with commas and without spaces or subvol=",
      pattern: "^(?!(.*,)?subvol(id)?=)[!-+\\--~]+(,[!-+\\--~]+)*$",
      description: "For fstab, and for the install, which leaves out `ro`, `noexec` and `nodev`.",
    },
    subvolume: {
      type: "string",
      title: 'a path such as "@home", without spaces, commas or ".."',
      pattern: '^(?!(.*/)?\\.\\.?(/|$))/?[^\\u0000- ,/"\\\\]+(/[^\\u0000- ,/"\\\\]+)*$',
      description:
        "A btrfs subvolume, which is made if it is missing. A new one for root B beside A's is a snapshot of that.",
    },
    password: {
      ...secret,
      description: "Opens a LUKS volume that the recipe keeps. Without it, cryptsetup asks.",
    },
  },
  required: ["partition", "target"],
  additionalProperties: false,
} as const;

export const verifySchema = {
  type: "object",
  properties: {
    sha256: {
      type: "string",
      title: "64 hex digits",
      pattern: "^(sha256:)?[0-9a-fA-F]{64}$",
      description: "The digest of the file, or of the image's manifest or index.",
    },
    key: { ...path, description: "A file with the public key that signed it." },
    identity: { ...line, description: "For a keyless signature: the exact signer." },
    issuer: { ...line, description: "The exact OIDC issuer of that identity." },
    signature: {
      ...path,
      description: "A detached signature, as a file or URL. By default it is looked for beside the source.",
    },
    bundle: { ...path, description: "A Sigstore or cosign bundle, in its place." },
    trustedRoot: { ...path, description: "A file with another Sigstore trusted root." },
  },
  additionalProperties: false,
} as const;

export const installationSchema = {
  type: "object",
  properties: {
    ...sourceProperties,
    delta: {
      ...path,
      description:
        "A [delta](docs/deltas.md) to apply to an OCI `source`. The result is installed, and verified.",
    },
    platform: {
      type: "string",
      title: 'a platform, such as "linux/arm64"',
      pattern: "^linux/(amd64|arm64|arm|386|riscv64|ppc64le|s390x|loong64)(/v[0-9](\\.[0-9])?)?$",
      description:
        "The [machine that the system is for](docs/arm64.md), such as `linux/arm64` or `linux/amd64/v3`. It picks the " +
        "image from an index, and any other is refused.",
    },
    roots: {
      type: "string",
      enum: ["both", "a"],
      description: "The roots to fill. By default both, or A alone if only it fits.",
    },
    plainHttp: {
      type: "boolean",
      description: "Reach the server without TLS. One on loopback needs no such leave.",
    },
    verify: {
      ...verifySchema,
      properties: {
        ...verifySchema.properties,
        sha256: {
          anyOf: oneOrPerLayer(verifySchema.properties.sha256),
          title: "64 hex digits, or a list of such digests",
          description: `${verifySchema.properties.sha256.description} For layers, a list in their order.`,
        },
      },
      description: "Install the source only if it has this digest or signature.",
    },
    adapt: {
      title: "false, or a list of the adaptations to leave out",
      anyOf: [
        { type: "boolean" },
        {
          type: "array",
          items: {
            type: "string",
            title: "the name of an adaptation",
            enum: ADAPTATIONS.map(({ name }) => name),
          },
        },
      ],
      description:
        "Turns off all [adaptations](docs/adaptations.md) of the image to this machine, or those named.",
    },
    initramfs: {
      type: "string",
      enum: INITRAMFS_MODES,
      description:
        "Where the [initramfs](docs/initramfs.md) comes from. `auto`, the default, keeps the image's if that is " +
        "provably current. `generate` always makes one, and `image` always keeps the image's.",
    },
    initramfsPre: {
      type: "array",
      items: command,
      description: "Commands to run in the chroot before the initramfs is made.",
    },
    initramfsPost: { type: "array", items: command, description: "Commands to run after it." },
  },
  required: ["method", "source"],
  additionalProperties: false,
} as const;

/** A recipe, leaving out what each operation says of its own parameters. */
export const recipeSchema = {
  type: "object",
  properties: {
    $schema: { type: "string", description: "This schema's path or URL, for editors." },
    disks: {
      type: "object",
      additionalProperties: diskSchema,
      description: "Disks by name, to be written `@name`.",
    },
    setup: {
      type: "array",
      items: setupStepSchema,
      maxItems: MAX_STEPS,
      description: "Steps that prepare the disks.",
    },
    mountpoints: {
      type: "array",
      items: mountpointSchema,
      maxItems: MAX_STEPS,
      description: "The filesystems of the new system.",
    },
    installation: { ...installationSchema, description: "The image to install." },
    postInstallation: {
      type: "array",
      items: postStepSchema,
      maxItems: MAX_STEPS,
      description: "Steps that configure the new system.",
    },
  },
  additionalProperties: false,
} as const;
