import type { Schema } from "../core/schema.ts";
import { path } from "../operations/parameters.ts";
import { SOURCE_KINDS } from "../sources/registry.ts";

/** The kernel takes the folders of an overlay in one page of options. */
const MAX_LAYERS = 64;

/** A value for the source, or one for each of its layers. */
export function oneOrPerLayer<const Item extends Schema>(item: Item) {
  return [item, { type: "array", items: item, minItems: 1, maxItems: MAX_LAYERS }] as const;
}

/** The members of `installation` that name the image. */
export const sourceProperties = {
  method: {
    type: "string",
    enum: SOURCE_KINDS.map(({ method }) => method),
    description: "The kind of image.",
  },
  source: {
    anyOf: oneOrPerLayer(path),
    title: `a file or an image, or a list of up to ${MAX_LAYERS} layers`,
    description: `The image: ${SOURCE_KINDS.map(({ description }) => description).join("; or ")}. A list names squashfs [layers](docs/images.md#layers), lowest first.`,
  },
} as const;
