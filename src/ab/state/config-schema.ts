// The keys of abroot.json, with their defaults. They are spelt as ABRoot spells them.

const text = (description: string, value = "") => ({ type: "string", default: value, description }) as const;
const flag = (description: string, value: boolean) =>
  ({ type: "boolean", default: value, description }) as const;
const count = (description: string, value = 0) =>
  ({ type: "integer", title: "a whole number from 0", minimum: 0, default: value, description }) as const;
const name = { type: "string", minLength: 1 } as const;

export const SETTINGS = {
  registry: text("The registry of the image to follow."),
  name: text("Its repository."),
  tag: text("Its tag; `latest` if empty."),
  plainHttp: flag("Reach that registry without TLS.", false),
  maxParallelDownloads: count("How many layers are fetched at once; 0 for the default."),
  iPkgMngPre: text("Runs before packages are layered."),
  iPkgMngPost: text("Runs after that."),
  iPkgMngAdd: text("Adds the packages that it gets as arguments."),
  iPkgMngRm: text("Removes them."),
  iPkgMngApi: text("A URL with `{packageName}`, which says whether a package exists."),
  iPkgMngStatus: count("0: no layering. 1: layering. 2: after consent."),
  updateInitramfsCmd: text("Makes the initramfs in every transaction."),
  updateGrubCmd: text("Makes the image's own menu in `%s`.", "/usr/sbin/grub-mkconfig -o '%s'"),
  differURL: text("The server that knows the package changes."),
  partLabelA: text("The label of root A.", "vos-a"),
  partLabelB: text("The label of root B.", "vos-b"),
  partLabelVar: text("The label of /var.", "vos-var"),
  partLabelBoot: text("The label of the boot volume.", "vos-boot"),
  PartCryptVar: text("The device of an encrypted /var."),
  thinProvisioning: flag("Whether the roots are thin volumes.", false),
  thinInitVolume: text("The label of the volume with the kernels."),
  healthTimeout: count("Seconds for a trial boot; 0 for no limit.", 600),
  updateBootloader: flag("Update the loader after a healthy boot.", true),
} as const;

export const VERIFY_SCHEMA = {
  type: "object",
  description: "What every new image must be: `sha256`, or `key`, or `identity` with `issuer`.",
  properties: {
    sha256: { ...name, description: "Its digest." },
    key: {
      title: "a path, or a list of paths",
      anyOf: [name, { type: "array", items: name, minItems: 1 }],
      description: "The public keys, any of which may have signed it.",
    },
    identity: { ...name, description: "Who signed it without a key." },
    issuer: { ...name, description: "The OIDC issuer of that identity." },
    trustedRoot: { ...name, description: "The path of Sigstore's trusted root." },
  },
  additionalProperties: false,
} as const;

const calendar = {
  type: "string",
  title: "a time in systemd's syntax",
  pattern: "^ *[\\w*,./:~+-][\\w *,./:~+-]*$",
} as const;

export const AUTO_SCHEMA = {
  type: "object",
  description: "Unattended upgrades.",
  properties: {
    mode: { type: "string", enum: ["off", "download", "stage", "reboot"], description: "How far they go." },
    onCalendar: { ...calendar, description: "When to look for an image." },
    rebootOnCalendar: { ...calendar, description: "When a reboot may happen; by default at once." },
    metered: { type: "boolean", description: "Whether a metered link may be used." },
  },
  additionalProperties: false,
} as const;

/** Keys that ABRoot has or had, and that mean nothing here. */
export const UNUSED_KEYS = [
  "registryService",
  "registryAPIVersion",
  "partLabelEfi",
  "partLabelEfivar",
  "autoRepair",
  "libPathStates",
];

export const abrootSchema = {
  $schema: "http://json-schema.org/draft-07/schema#",
  title: "abroot.json",
  description: "The settings of an A/B system.",
  type: "object",
  properties: {
    $schema: { type: "string" },
    ...SETTINGS,
    verify: VERIFY_SCHEMA,
    auto: AUTO_SCHEMA,
    ...Object.fromEntries(UNUSED_KEYS.map((key) => [key, { description: "ABRoot's; it has no effect." }])),
  },
  additionalProperties: false,
} as const;
