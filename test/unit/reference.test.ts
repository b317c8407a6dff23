import { expect, test } from "vitest";
import { parseReference } from "../../src/oci/reference.ts";

const DIGEST = `sha256:${"a".repeat(64)}`;

test.for([
  ["ghcr.io/vanilla-os/desktop:main", { registry: "ghcr.io", repository: "vanilla-os/desktop", tag: "main" }],
  ["docker://localhost:5000/os", { registry: "localhost:5000", repository: "os", tag: undefined }],
  [`[::1]:5000/a/b:v1@${DIGEST}`, { registry: "[::1]:5000", repository: "a/b", tag: "v1", digest: DIGEST }],
  ["debian:12", { registry: "docker.io", repository: "library/debian", tag: "12" }],
  ["oci:out/images:v1", { kind: "oci", path: "out/images", tag: "v1" }],
  ["docker-archive:saved.tar:team/os:v1", { kind: "docker-archive", path: "saved.tar", tag: "team/os:v1" }],
  ["dir:/a:b", { kind: "dir", path: "/a:b", tag: undefined }],
])("%s", ([text, parts]) => {
  expect(parseReference(text)).toMatchObject(parts);
});

test.for([
  "oci:",
  "https://host/name",
  "host.example/Name",
  "name:bad tag",
  "name@sha256:12",
  "host.example/../x",
  "/a/file",
])("%s is refused", (text) => {
  expect(() => parseReference(text)).toThrow("is not an image");
});
