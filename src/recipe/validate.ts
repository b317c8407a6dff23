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
import { Findings, type Place } from "./findings.ts";
import { type Field, Reader } from "./reader.ts";
import type { Disk, Installation, Mountpoint, Recipe } from "./recipe.ts";
import { diskSchema, installationSchema, mountpointSchema, recipeSchema } from "./schema.ts";
import { type Placed, readPostStep, readSetupStep } from "./steps.ts";

/** Reads a recipe, and throws all that is wrong with it at once. It looks at nothing but the bytes. */
export function validateRecipe(bytes: Uint8Array, name: string, registry: Registry): Recipe {
  const document = new Document(bytes, name);
  const findings = new Findings(document);
  const reader = new Reader(findings);
  const top: Place = { offset: document.root.offset, label: "" };
  const sections = reader.fields({ node: document.root, place: top }, Object.keys(recipeSchema.properties));
  if (!sections) {
    findings.throwIfAny();
  }
  const keysAreKnown = findings.errorCount === 0;

  const flawed = new Set<unknown>();
  const readPart = <T>(field: Field, schema: ObjectSchema): Placed<T> => {
    const errorsBefore = findings.errorCount;
    const part = { ...reader.object(field, schema), place: field.place, where: findings.where(field.place) };
    if (findings.errorCount > errorsBefore) {
      flawed.add(part);
    }
    return part as unknown as Placed<T>;
  };
  const listed = (section: "setup" | "mountpoints" | "postInstallation", noun: string): Field[] =>
    reader.items(sections?.get(section), recipeSchema.properties[section], noun, top);

  const diskSection = sections?.get("disks");
  const diskFields = [...((diskSection && reader.fields(diskSection)) ?? [])];
  const disks = new Map(diskFields.map(([diskName, field]) => [diskName, readPart<Disk>(field, diskSchema)]));
  const setupFields = listed("setup", "setup step");
  const setup = setupFields.flatMap((field) => readSetupStep(reader, field, registry) ?? []);
  const allMountpoints = listed("mountpoints", "mountpoint").map((field) =>
    readPart<Mountpoint>(field, mountpointSchema),
  );
  const mountpoints = allMountpoints
    .filter((mountpoint) => !flawed.has(mountpoint))
    .map((mountpoint) => ({ ...mountpoint, target: posix.resolve(mountpoint.target) }));
  const installationSection = sections?.get("installation");
  const installation = installationSection && readPart<Installation>(installationSection, installationSchema);
  const postFields = listed("postInstallation", "post-installation step");
  const postInstallation = postFields.flatMap((field) => readPostStep(reader, field, registry) ?? []);

  checkDisks(findings, disks, (disk) => !flawed.has(disk));
  checkMountpoints(findings, mountpoints);
  if (installation) {
    checkSource(findings, installation);
  }
  if (installation && !flawed.has(installation)) {
    checkVerify(findings, installation);
  }
  // Beside a misspelt section or a broken mountpoint, these would only be echoes.
  if (keysAreKnown) {
    checkDiskReferences(findings, reader.devices, [...disks.keys()]);
    if (installation && mountpoints.length === allMountpoints.length) {
      checkRoots(
        findings,
        mountpoints.filter(({ target }) => target === "/").length,
        installation,
        postInstallation,
      );
    }
    const onlyPrepares = setupFields.length > 0 && allMountpoints.length + postFields.length === 0;
    if (!installation && onlyPrepares) {
      findings.warn(top, 'there is no "installation", so this recipe only prepares disks');
    } else if (!installation) {
      findings.error(top, 'expected "installation", with a "method" and a "source"');
    }
  }
  findings.throwIfAny();

  const secrets = reader.secrets.map(({ secret, place }) => ({ secret, where: findings.where(place) }));
  return {
    disks,
    setup,
    mountpoints,
    installation,
    postInstallation,
    secrets,
    devices: [...new Set(reader.devices.map(({ text }) => text))],
    warnings: findings.warnings,
  };
}
