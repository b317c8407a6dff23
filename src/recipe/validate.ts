import { posix } from "node:path";
import type { ObjectSchema } from "../core/schema.ts";
import type { Registry } from "../operations/registry.ts";
import {
  checkDiskReferences,
  checkDisks,
  checkMountpoints,
  checkRoots,
  checkSource,
  checkVerify,
} from "./coherence.ts";
import { Document } from "./document.ts";
import { Findings, type Place, type Placed } from "./findings.ts";
import { type Field, type Fields, Reader } from "./reader.ts";
import type {
  Disk,
  Installation,
  Mountpoint,
  PostStep,
  Recipe,
  SetupStep,
  WrittenInstallation,
} from "./recipe.ts";
import { diskSchema, installationSchema, mountpointSchema, recipeSchema } from "./schema.ts";
import { readPostStep, readSetupStep } from "./steps.ts";

/** The sections of a recipe, as far as they could be read. */
interface Sections {
  readonly disks: ReadonlyMap<string, Placed<Disk>>;
  readonly setup: readonly Placed<SetupStep>[];
  /** Only the valid ones. */
  readonly mountpoints: readonly Placed<Mountpoint>[];
  readonly installation?: Placed<WrittenInstallation>;
  readonly postInstallation: readonly Placed<PostStep>[];

  /** The disks, mountpoints and installation that had errors, and so may lack members that their types promise. */
  readonly invalid: ReadonlySet<object>;
  readonly hasInvalidMountpoint: boolean;
  /** There are setup steps, but no mountpoints and no post-installation steps, valid or not. */
  readonly hasOnlySetup: boolean;
}

/** Reads a recipe, and throws all that is wrong with it at once. It looks at nothing but the bytes. */
export function validateRecipe(bytes: Uint8Array, name: string, registry: Registry): Recipe {
  const document = new Document(bytes, name);
  const findings = new Findings(document);
  const reader = new Reader(findings);
  const top: Place = { offset: document.root.offset, label: "" };
  const fields = reader.fields({ node: document.root, place: top }, Object.keys(recipeSchema.properties));
  if (!fields) {
    findings.throwIfAny();
  }
  const topKeysAreValid = findings.errorCount === 0;

  const sections = readSections(reader, fields ?? new Map(), top, registry);
  checkEachSection(findings, sections);
  // With a misspelt section, these checks would only report what follows from that mistake.
  if (topKeysAreValid) {
    checkAcrossSections(reader, sections, top);
  }
  findings.throwIfAny();

  const { disks, setup, mountpoints, installation, postInstallation } = sections;
  return {
    disks,
    setup,
    mountpoints,
    installation: installation && withLayersApart(installation),
    postInstallation,
    secrets: reader.secrets.map(({ secret, place }) => ({ secret, where: findings.where(place) })),
    devices: [...new Set(reader.devices.map(({ text }) => text))],
    warnings: findings.warnings,
  };
}

/** Moves a list of sources to `layers`, since plugins read `source` as text. */
function withLayersApart({ source, verify, ...rest }: WrittenInstallation): Installation {
  const sources = [source].flat();
  const digests = [verify?.sha256].flat();
  const layers = sources.map((layer, index) => ({ source: layer, sha256: digests[index] }));
  const { sha256: _, ...signer } = verify ?? {};
  const sha256 = digests.at(-1);
  return {
    ...rest,
    source: sources.at(-1) ?? "",
    ...(verify && { verify: { ...signer, ...(sha256 && { sha256 }) } }),
    ...(Array.isArray(source) && { layers }),
  };
}

function readSections(reader: Reader, fields: Fields, top: Place, registry: Registry): Sections {
  const { findings } = reader;
  const invalid = new Set<object>();
  const readObject = <T>(field: Field, schema: ObjectSchema): Placed<T> => {
    const errorsBefore = findings.errorCount;
    const object = {
      ...reader.object(field, schema),
      place: field.place,
      where: findings.where(field.place),
    };
    if (findings.errorCount > errorsBefore) {
      invalid.add(object);
    }
    return object as unknown as Placed<T>;
  };
  const itemsOf = (section: "setup" | "mountpoints" | "postInstallation", noun: string): Field[] =>
    reader.items(fields.get(section), recipeSchema.properties[section], { noun, parent: top });

  const disksField = fields.get("disks");
  const diskFields = disksField && reader.fields(disksField);
  const disks = new Map<string, Placed<Disk>>();
  for (const [name, field] of diskFields ?? []) {
    disks.set(name, readObject<Disk>(field, diskSchema));
  }

  const setupFields = itemsOf("setup", "setup step");
  const setup = setupFields.flatMap((field) => readSetupStep(reader, field, registry) ?? []);

  const mountpointFields = itemsOf("mountpoints", "mountpoint");
  const mountpoints = mountpointFields
    .map((field) => readObject<Mountpoint>(field, mountpointSchema))
    .filter((mountpoint) => !invalid.has(mountpoint))
    .map((mountpoint) => ({ ...mountpoint, target: posix.resolve(mountpoint.target) }));

  const installationField = fields.get("installation");
  const installation =
    installationField && readObject<WrittenInstallation>(installationField, installationSchema);

  const postFields = itemsOf("postInstallation", "post-installation step");
  const postInstallation = postFields.flatMap((field) => readPostStep(reader, field, registry) ?? []);

  return {
    disks,
    setup,
    mountpoints,
    installation,
    postInstallation,
    invalid,
    hasInvalidMountpoint: mountpoints.length < mountpointFields.length,
    hasOnlySetup: setupFields.length > 0 && mountpointFields.length === 0 && postFields.length === 0,
  };
}

function checkEachSection(findings: Findings, { disks, mountpoints, installation, invalid }: Sections): void {
  checkDisks(findings, disks, (disk) => !invalid.has(disk));
  checkMountpoints(findings, mountpoints);
  if (installation) {
    checkSource(findings, installation);
    if (!invalid.has(installation)) {
      checkVerify(findings, installation);
    }
  }
}

function checkAcrossSections({ findings, devices }: Reader, sections: Sections, top: Place): void {
  const { disks, mountpoints, installation, postInstallation } = sections;
  checkDiskReferences(findings, devices, [...disks.keys()]);

  if (!installation) {
    if (sections.hasOnlySetup) {
      findings.warn(top, 'there is no "installation", so this recipe only prepares disks');
    } else {
      findings.error(top, 'expected "installation", with a "method" and a "source"');
    }
    return;
  }

  // An invalid mountpoint may be a root, and then the count would be wrong.
  if (!sections.hasInvalidMountpoint) {
    const rootCount = mountpoints.filter(({ target }) => target === "/").length;
    checkRoots(findings, rootCount, installation, postInstallation);
  }
}
