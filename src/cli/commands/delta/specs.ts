// Reads the JSON files that name the images of a bundle. Their format is that of diffah's spec files.

import { dirname, resolve } from "node:path";
import { InstallerError, messageOf } from "../../../core/errors.ts";
import { isObject, memberAt, textOf } from "../../../core/json.ts";
import { decodeText } from "../../../core/text.ts";
import { IMAGE_NAME } from "../../../delta/model.ts";
import { LOCAL_START } from "../../../oci/reference.ts";
import { readDocument } from "../../input.ts";

export interface NamedPair {
  readonly name: string;
  readonly baseline: string;
  readonly target: string;
}

/** As in diffah, relative paths in this spec start at the spec's own folder. */
export async function readPairs(path: string, signal: AbortSignal): Promise<NamedPair[]> {
  const pairs = await readMember(path, "pairs", signal);
  if (!Array.isArray(pairs) || pairs.length === 0) {
    throw specError(path, 'it needs a list "pairs" that is not empty');
  }

  const resolveBesideSpec = (image: unknown): string =>
    textOf(image).replace(
      LOCAL_START,
      (_, kind: string, file: string) => `${kind}:${file && resolve(dirname(path), file)}`,
    );
  return pairs.map((pair: unknown, index) => {
    const name = memberAt(pair, "name");
    const baseline = memberAt(pair, "baseline");
    const target = memberAt(pair, "target");
    checkEntry(path, name, [baseline, target]);
    if (pairs.findIndex((other) => memberAt(other, "name") === name) < index) {
      throw specError(path, `the name ${name} is used twice`);
    }
    return { name: textOf(name), baseline: resolveBesideSpec(baseline), target: resolveBesideSpec(target) };
  });
}

/** Returns the images by name. As in diffah, relative paths in these specs start at the working directory. */
export async function readImages(
  path: string,
  key: "baselines" | "outputs",
  signal: AbortSignal,
): Promise<Map<string, string>> {
  const images = await readMember(path, key, signal);
  if (!isObject(images) || Object.keys(images).length === 0) {
    throw specError(path, `it needs an object "${key}" that is not empty`);
  }
  for (const [name, image] of Object.entries(images)) {
    checkEntry(path, name, [image]);
  }
  return new Map(Object.entries(images).map(([name, image]) => [name, textOf(image)]));
}

async function readMember(path: string, key: string, signal: AbortSignal): Promise<unknown> {
  const text = decodeText(await readDocument(path, "the spec", signal), path, "usage");
  try {
    return memberAt(JSON.parse(text), key);
  } catch (error) {
    throw specError(path, `it is not JSON: ${messageOf(error)}`);
  }
}

function checkEntry(path: string, name: unknown, images: readonly unknown[]): void {
  if (name === undefined) {
    throw specError(path, 'a pair lacks its "name"');
  }
  if (typeof name !== "string" || !IMAGE_NAME.test(name)) {
    throw specError(path, `${JSON.stringify(name)} is not a name of letters, digits and _.-`);
  }
  if (!images.every((image) => typeof image === "string" && image !== "")) {
    throw specError(path, `${name} lacks an image, which is a string`);
  }
}

function specError(path: string, reason: string): InstallerError {
  return new InstallerError("usage", `${path}: ${reason}`);
}
