import { Ajv } from "ajv";
import { beforeAll, describe, expect, test } from "vitest";
import { LOGIN, NO_CHANGES, packagesOf, useDiffer } from "../support/differ.ts";

const server = useDiffer();
const MiB = 2 ** 20;
const DUPLICATE = "duplicated key not allowed";
const OLD = { digest: "sha256:old", date: "2024-01-01T00:00:00Z" };
const NEW = { digest: "sha256:new", date: "2024-02-01T01:30:00.377838864+02:00" };
const OLD_PACKAGES = packagesOf({ zsh: "5.9-9", same: "1", gone: "1", down: "1:1", bash: "5~rc1", odd: "" });
const NEW_PACKAGES = packagesOf({ zsh: "5.9-10", same: "0:1", new: "2", down: "2", bash: "5", odd: "" });
const PAIR = { old_digest: OLD.digest, new_digest: NEW.digest };
const from = (version) => ({ previous_version: version, old_version: version });
const DIFF = {
  _old_digest: OLD.digest,
  _new_digest: NEW.digest,
  added: [{ name: "new", new_version: "2" }],
  downgraded: [{ name: "down", new_version: "2", ...from("1:1") }],
  removed: [{ name: "gone", ...from("1") }],
  upgraded: [
    { name: "bash", new_version: "5", ...from("5~rc1") },
    { name: "zsh", new_version: "5.9-10", ...from("5.9-9") },
  ],
};
const sorted = (packages) => packages.toSorted((a, b) => a.name.localeCompare(b.name));
const refusal = (error = expect.any(String)) => ({ status: 400, json: { error } });

let atFirst;
beforeAll(async () => {
  atFirst = await server.get("/images/");
  for (const name of ["scratch", "desktop", "empty"]) {
    await server.add("/images/new", { name, url: `url/${name}` });
  }
  await server.add("/images/desktop/new", { ...NEW, packages: NEW_PACKAGES });
  await server.add("/images/desktop/new", { ...OLD, packages: OLD_PACKAGES });
});

describe("reading", () => {
  test("the status, and a list that is empty at first and then sorted, with releases by date", async () => {
    expect(await server.get("/status")).toEqual({ status: "ok" });
    expect(atFirst).toEqual({ images: [] });
    const desktop = { name: "desktop", url: "url/desktop", releases: [OLD, NEW] };
    const empty = { name: "empty", url: "url/empty" };
    expect((await server.get("/images/")).images.slice(0, 2)).toEqual([desktop, empty]);
    expect(await server.get("/images/desktop")).toEqual({ image: desktop });
    expect(await server.get("/images/empty")).toEqual({ image: empty });
  });

  test("a release has sorted packages, under any image's name, and the latest has the greatest date", async () => {
    const release = { ...OLD, packages: sorted(OLD_PACKAGES) };
    for (const path of ["desktop/sha256:old", "desktop/sha256%3Aold", "scratch/sha256:old"]) {
      expect(await server.get(`/images/${path}`)).toEqual({ release });
    }
    expect(await server.get("/images/desktop/latest")).toEqual({
      release: { ...NEW, packages: sorted(NEW_PACKAGES) },
    });
    expect(await server.get("/images/empty/latest")).toEqual({ release: null });
  });

  test.each([
    ["a body without Content-Type", "", PAIR],
    ["a body that curl calls a form", "", PAIR, { "content-type": "application/x-www-form-urlencoded" }],
    ["a body with a malformed Content-Type", "", PAIR, { "content-type": ";" }],
    ["keys in another case", "", { Old_Digest: OLD.digest, NEW_DIGEST: NEW.digest }],
    ["the query", `?${new URLSearchParams(PAIR)}`, ""],
    ["a body, which goes before the query", "?old_digest=x&new_digest=y", PAIR],
  ])("a diff from %s", async (_, query, body, headers = {}) => {
    expect((await server.ask("GET", `/images/desktop/diff${query}`, body, { headers })).json).toEqual(DIFF);
  });

  test("a diff from a chunked body", async () => {
    const { sending, answer } = server.open("GET", "/images/desktop/diff", {
      headers: { "transfer-encoding": "chunked" },
    });
    sending.end(JSON.stringify(PAIR));
    expect((await answer).json).toEqual(DIFF);
  });

  test("diffs that are asked at once each get their own answer, with empty lists where nothing changed", async () => {
    const ask = (old, now) =>
      server.get("/images/desktop/diff", { old_digest: old.digest, new_digest: now.digest });
    const [same, back, forth] = await Promise.all([ask(OLD, OLD), ask(NEW, OLD), ask(OLD, NEW)]);
    expect(same).toEqual({ _old_digest: OLD.digest, _new_digest: OLD.digest, ...NO_CHANGES });
    expect(back).toMatchObject({ added: [{ name: "gone" }], upgraded: [{ name: "down" }] });
    expect(forth).toEqual(DIFF);
  });

  test.each([
    ["nope", "", "no image found with name nope"],
    ["nope/latest", "", "no image found with name nope"],
    ["nope/sha256:old", "", "no image found with name nope"],
    ["nope/diff", PAIR, "no image found with name nope"],
    ["desktop/nope", "", "no release found with digest nope"],
    ["desktop/diff", { ...PAIR, old_digest: "nope" }, "no release found with digest nope"],
    ["desktop/diff", { ...PAIR, new_digest: "nope" }, "no release found with digest nope"],
    ["desktop/diff", { old_digest: OLD.digest }, expect.stringContaining("new_digest")],
    ["desktop/diff", "", expect.stringContaining("old_digest")],
    ["desktop/diff", "{", expect.stringContaining("not JSON")],
    ["%ff", "", undefined],
    ["desktop%00", "", undefined],
  ])("GET /images/%s with %j is 400", async (path, body, error) => {
    expect(await server.ask("GET", `/images/${path}`, body)).toMatchObject(refusal(error));
  });

  test.each([
    ["GET", "/images", 301, "/images/"],
    ["GET", "/status/", 301, "/status"],
    ["GET", "/images/desktop/", 301, "/images/desktop"],
    ["GET", "/images/desktop/diff/?a=b", 301, "/images/desktop/diff?a=b"],
    ["POST", "/images/new/", 307, "/images/new"],
    ["POST", "/images/desktop/new/", 307, "/images/desktop/new"],
  ])("%s %s is redirected as by gin", async (method, path, status, location) => {
    expect(await server.ask(method, path)).toMatchObject({ status, headers: { location } });
  });

  test.each(["GET /", "GET /images/a/b/c", "DELETE /images/desktop", "POST /status"])(
    "%s is a plain 404",
    async (route) => {
      expect(await server.ask(...route.split(" "))).toMatchObject({
        status: 404,
        body: "404 page not found",
      });
    },
  );
});

describe("posting", () => {
  test("an image is answered with itself, and with the releases that it brought", async () => {
    const image = { name: "with space/é", url: "u1" };
    expect(await server.add("/images/new", image)).toEqual({ image });
    expect(await server.get(`/images/${encodeURIComponent(image.name)}`)).toEqual({ image });
    // As text, and to the millisecond, these sort otherwise.
    const releases = [
      { digest: "r1", date: "2024-01-01T05:00:00+06:00", packages: packagesOf({ a: "1" }) },
      { digest: "r3", date: "2024-01-01T00:00:00.000000002Z" },
      { digest: "r2", date: "2024-01-01T00:00:00.000000001Z" },
    ];
    const full = { name: "full", url: "u2", releases };
    expect(await server.add("/images/new", full)).toEqual({ image: full });
    expect(await server.get("/images/full/latest")).toEqual({ release: releases[1] });
  });

  test.each([undefined, null, "0001-01-01T00:00:00Z"])(
    "the date %s is now, and no packages are left out",
    async (date) => {
      const before = Date.now();
      const answer = await server.add("/images/scratch/new", { digest: `at ${date}`, date, packages: [] });
      expect(answer).toEqual({ release: { digest: `at ${date}`, date: expect.stringMatching(/T.*Z$/) } });
      expect(Date.parse(answer.release.date)).toBeGreaterThanOrEqual(before);
    },
  );

  test("entries are unchecked, and a repeated name is compared by its versions", async () => {
    const repeated = (...versions) => versions.map((version) => ({ name: "lib", version }));
    const { release } = await server.add("/images/scratch/new", {
      digest: "odd1",
      packages: [{}, null, { name: "z", more: 1 }, ...repeated("1", "1", "5")],
    });
    const blank = { name: "", version: "" };
    expect(release.packages).toEqual([blank, blank, ...repeated("1", "1", "5"), { name: "z", version: "" }]);
    await server.add("/images/scratch/new", {
      digest: "odd2",
      packages: [{}, { name: "z", version: ":-é😀\n" }, ...repeated("0:5", "2", "2")],
    });
    expect(await server.get("/images/scratch/diff?old_digest=odd1&new_digest=odd2")).toMatchObject({
      ...NO_CHANGES,
      upgraded: [{ name: "lib", previous_version: "1", new_version: "2" }, { name: "z" }],
    });
  });

  test.each([
    ["new", { name: "desktop", url: "other" }, DUPLICATE],
    ["new", { name: "other", url: "url/desktop" }, DUPLICATE],
    ["new", { name: "other", url: "other", releases: [{ digest: "fresh" }, OLD] }, DUPLICATE],
    ["new", { name: "other" }, expect.stringContaining("url")],
    ["new", { name: "", url: "other" }, expect.stringContaining("name")],
    ["new", { name: "other\0", url: "other" }, expect.stringContaining("name")],
    ["new", '{"name":', expect.stringContaining("not JSON")],
    ["new", "", undefined],
    ["empty/new", { ...OLD, packages: [] }, DUPLICATE],
    ["nope/new", { digest: "fresh", packages: [] }, "no image found with name nope"],
    ["empty/new", { digest: "fresh" }, expect.stringContaining("packages")],
    ["empty/new", { packages: [] }, expect.stringContaining("digest")],
    [
      "empty/new",
      { digest: "fresh", packages: [{ name: "a", version: 1 }] },
      expect.stringContaining("version"),
    ],
    ...["yesterday", "2024-02-30T00:00:00Z", "2024-01-01T00:00:00+05", "2016-12-31T23:59:60Z"].map((date) => [
      "empty/new",
      { digest: "fresh", date, packages: [] },
      expect.stringContaining("date"),
    ]),
  ])("POST /images/%s with %j is 400, and stores nothing", async (path, body, error) => {
    const before = await server.get("/images/");
    expect(await server.post(`/images/${path}`, body)).toMatchObject(refusal(error));
    expect(await server.get("/images/")).toEqual(before);
  });

  test.each([
    ["new", undefined],
    ["empty/new", undefined],
    ["new", "ci:wrong"],
    ["new", "nobody:"],
  ])("POST /images/%s as %s is 401", async (path, login) => {
    const body = { name: "other", url: "other", digest: "fresh", packages: [] };
    expect(await server.ask("POST", `/images/${path}`, body, { login })).toMatchObject({
      status: 401,
      body: "",
      headers: { "www-authenticate": 'Basic realm="Authorization Required"' },
    });
    expect((await server.ask("GET", "/images/other")).status).toBe(400);
    expect((await server.ask("GET", "/images/empty/fresh")).status).toBe(400);
  });

  test("without a login a body may have 16 KiB", async () => {
    const ask = (bytes) => server.ask("GET", "/images/desktop/diff", JSON.stringify(PAIR).padEnd(bytes));
    expect([(await ask(16 * 1024)).status, (await ask(16 * 1024 + 1)).status]).toEqual([200, 413]);
  });

  test("of many wrong passwords at once only a few are checked, and the publisher is not among those who wait", async () => {
    const post = (login, digest) =>
      server.ask("POST", "/images/scratch/new", { digest, packages: [] }, { login });
    const wrong = Array.from({ length: 60 }, (_, index) => post(`ci:wrong-${index}`, "never"));
    expect((await post(LOGIN, "meanwhile")).status).toBe(200);
    expect(new Set((await Promise.all(wrong)).map(({ status }) => status))).toEqual(new Set([401, 429]));
  });

  test("a body may have 16 MiB, and one byte more is 413", async () => {
    await server.add("/images/scratch/new", '{"digest":"large","packages":[]}'.padEnd(16 * MiB));
    for (const route of ["POST /images/scratch/new", "GET /images/scratch/diff"]) {
      const { sending, answer } = server.open(...route.split(" "), {
        login: LOGIN,
        headers: { "content-length": 16 * MiB + 1 },
      });
      sending.flushHeaders();
      expect(await answer).toMatchObject({ status: 413, json: { error: expect.any(String) } });
      sending.destroy();
    }
  });

  test("a body that is nested deeply, or one long text, is no fault of the server", async () => {
    const deep = `{"digest":${"[".repeat(1e5)}${"]".repeat(1e5)}}`;
    for (const body of [deep, { digest: "long", date: `${"x".repeat(12 * MiB)}€`, packages: [] }]) {
      expect(await server.ask("POST", "/images/scratch/new", body, { login: LOGIN })).toMatchObject(
        refusal(),
      );
    }
  });
});

test("the OpenAPI description has every route, and the answers fit it", async () => {
  const { openapi, paths } = await server.get("/openapi.json");
  expect(openapi).toMatch(/^3\./);
  const reads = [
    "/images/",
    "/images/{name}",
    "/images/{name}/diff",
    "/images/{name}/latest",
    "/images/{name}/{digest}",
    "/status",
  ];
  const having = (method) =>
    Object.keys(paths)
      .filter((path) => paths[path][method])
      .sort();
  expect(having("get")).toEqual(reads);
  expect(having("post")).toEqual(["/images/new", "/images/{name}/new"]);
  for (const path of reads) {
    const { schema } = paths[path].get.responses[200].content["application/json"];
    const answer = await server.get(path.replace("{name}", "desktop").replace("{digest}", OLD.digest), PAIR);
    expect(Object.keys(schema.properties).sort()).toEqual(Object.keys(answer).sort());
    expect(new Ajv().validate(schema, answer), path).toBe(true);
  }
  const { security, requestBody, responses } = paths["/images/{name}/new"].post;
  expect(security).toEqual([{ basic: [] }]);
  expect(requestBody.content["application/json"].schema.required).toEqual(["digest", "packages"]);
  expect(Object.keys(responses)).toEqual(["200", "400", "401", "413"]);
});
