// The routes' schemas, which validate requests and are the OpenAPI description.

import { DATABASES } from "../../distro/packages/registry.ts";

const string = { type: "string" } as const;
/** SQLite's text ends at a NUL, and cannot hold half a surrogate pair, so strings with either are refused. */
const storableString = {
  type: "string",
  not: { type: "string", pattern: "[\\u0000\\ud800-\\udfff]" },
} as const;
const nonEmpty = { ...storableString, minLength: 1 } as const;
/**
 * The pattern refuses leap seconds and offsets without minutes, as Go does. The date-time format alone
 * accepts them.
 */
const date = {
  type: "string",
  format: "date-time",
  pattern: "^.{10}[Tt ].{6}[0-5].*([Zz]|:\\d\\d)$",
} as const;
const object = (properties: object, ...required: string[]): object => ({
  type: "object",
  properties,
  ...(required.length > 0 && { required }),
});
const list = (items: object): object => ({ type: "array", items });
const orNull = (schema: object): object => ({ ...schema, nullable: true });

const packages = list(object({ name: string, version: string }));
const release = object({ digest: string, date: string, packages });
const image = object({ name: string, url: string, releases: list(release) });
const changes = list(
  object({ name: string, new_version: string, previous_version: string, old_version: string }),
);
const digests = { old_digest: nonEmpty, new_digest: nonEmpty };

const newPackages = list(orNull(object({ name: orNull(storableString), version: orNull(storableString) })));
const packageDatabase = {
  ...string,
  enum: DATABASES.map(({ name }) => name),
  description: "The database that listed the packages, whose order of versions diffs then use",
};
const newRelease = {
  digest: nonEmpty,
  date: orNull(date),
  packages: newPackages,
  package_database: packageDatabase,
};
const nameParam = object({ name: string }, "name");

const failure = (description: string): object => ({ description, ...object({ error: string }) });

/**
 * `request` has the schemas of the parameters, the query and the body, and says whether a login is needed.
 */
function route(summary: string, answer: object, request: object = {}): object {
  const response = {
    200: { description: "Done", ...answer },
    400: failure("A bad request, an unknown name or digest, or a duplicate"),
    ...("security" in request && { 401: { description: "No login, or a wrong one", type: "null" } }),
    413: failure("The body is too large"),
  };
  return { summary, response, ...request };
}

const security = [{ basic: [] }];

export const SCHEMAS = {
  status: route("Say that the server runs", object({ status: string })),
  images: route("List the images, with their releases", object({ images: list(image) })),
  image: route("Give an image, with its releases", object({ image }), { params: nameParam }),
  latest: route("Give the release with the greatest date, or null", object({ release: orNull(release) }), {
    params: nameParam,
  }),
  release: route("Give a release, with its packages", object({ release }), {
    params: object({ name: string, digest: string }, "name", "digest"),
  }),
  diff: route(
    "Compare two releases. The digests may also come in a JSON body",
    object({
      _new_digest: string,
      _old_digest: string,
      added: changes,
      downgraded: changes,
      removed: changes,
      upgraded: changes,
    }),
    { params: nameParam, querystring: object(digests, "old_digest", "new_digest") },
  ),
  newImage: route("Add an image", object({ image }), {
    security,
    body: object(
      {
        name: nonEmpty,
        url: nonEmpty,
        releases: orNull(list(object({ ...newRelease, packages: orNull(newPackages) }, "digest"))),
      },
      "name",
      "url",
    ),
  }),
  newRelease: route("Add a release", object({ release }), {
    security,
    params: nameParam,
    body: object(newRelease, "digest", "packages"),
  }),
};
