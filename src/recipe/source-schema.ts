import { path } from "../operations/parameters.ts";
import { SOURCE_KINDS } from "../sources/registry.ts";

/** The members of `installation` that name the image. */
export const sourceProperties = {
  method: {
    type: "string",
    enum: SOURCE_KINDS.map(({ method }) => method),
    description: "The kind of image.",
  },
  source: {
    ...path,
    title: "a file or an image",
    description: `The image: ${SOURCE_KINDS.map(({ description }) => description).join("; or ")}.`,
  },
} as const;
