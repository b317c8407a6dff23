import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { request } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import { afterAll, beforeAll, expect, onTestFinished } from "vitest";
import { installer } from "./cli.ts";
import { file, Layout, layerOf } from "./images.ts";
import { PROJECT } from "./machine.ts";

export const ADMIN = { admin_user: "ci", admin_password: "s3cret:'é" };
export const LOGIN = `${ADMIN.admin_user}:${ADMIN.admin_password}`;
export const LOOPBACK = ["--host", "127.0.0.1", "--port", "0"];
export const NO_VARIABLES = { admin_user: undefined, admin_password: undefined, db_path: undefined };
export const NO_CHANGES = { added: [], downgraded: [], removed: [], upgraded: [] };

export const packagesOf = (versions) =>
  Object.entries(versions).map(([name, version]) => ({ name, version }));

export const stanza = (name, version, { architecture = "amd64", status = "install ok installed" } = {}) =>
  `Package: ${name}\nStatus: ${status}\nArchitecture: ${architecture}\nVersion: ${version}\nDescription: Test\n Version: 99\n .\n Package: quoted\n\n`;

export const statusText = (versions) =>
  Object.entries(versions)
    .map(([name, version]) => stanza(name, version))
    .join("");

export const statusFile = (versions, path = "var/lib/dpkg/status") => file(path, statusText(versions));

/** Writes an OCI layout of these lists of entries, and gives its reference. */
export async function imageOf(folder, name, ...layers) {
  const layout = new Layout(join(folder, name));
  layout.tag("v1", layout.image(await Promise.all(layers.map(layerOf))).descriptor);
  return `oci:${layout.folder}:v1`;
}

export function diffOf(old, now, options) {
  const { status, stdout, stderr } = installer(["diff", old, now, "--json"], options);
  expect(status, stderr).toBe(0);
  const { version, ...lists } = JSON.parse(stdout);
  expect(version).toBe(1);
  return lists;
}

/** The built server, on loopback. */
class Differ {
  static async start(database, env = ADMIN, script = join(PROJECT, "dist/installer.js")) {
    const program = [process.execPath, script, "differ", "serve"];
    const child = spawn(
      "setpriv",
      ["--pdeathsig", "KILL", ...program, ...(database ? [database] : []), ...LOOPBACK],
      {
        env: { ...process.env, NODE_EXTRA_CA_CERTS: undefined, ...NO_VARIABLES, ...env },
        stdio: ["ignore", "pipe", "pipe"],
      },
    );
    const ended = Promise.all([once(child, "exit"), text(child.stderr)]).then(([[status], stderr]) => ({
      status,
      stderr,
    }));
    for await (const line of createInterface(child.stdout)) {
      return Object.assign(new Differ(), { child, ended, url: /http:\S+$/.exec(line)[0] });
    }
    throw new Error(`the server did not start: ${(await ended).stderr}`);
  }

  /** A request whose body is still to be sent. Unlike fetch, this adds no Content-Type, and takes a body on GET. */
  open(method, path, { login, headers } = {}) {
    const sending = request(this.url + path, { method, headers, auth: login, agent: false });
    // A server that refuses a body may close before all of it is sent.
    sending.on("error", () => {});
    const answer = once(sending, "response").then(async ([response]) => {
      const body = await text(response);
      const json = /^application\/json/.test(response.headers["content-type"]) ? JSON.parse(body) : undefined;
      return { status: response.statusCode, headers: response.headers, body, json };
    });
    return { sending, answer };
  }

  ask(method, path, body = "", { login, headers } = {}) {
    const bytes = Buffer.from(typeof body === "string" ? body : JSON.stringify(body));
    const length = bytes.length > 0 && { "content-length": bytes.length };
    const { sending, answer } = this.open(method, path, { login, headers: { ...length, ...headers } });
    sending.end(bytes);
    return answer;
  }

  post(path, body, login = LOGIN) {
    return this.ask("POST", path, body, { login });
  }

  /** The JSON of an answer that must be 200. */
  async get(path, body) {
    return succeeded(await this.ask("GET", path, body));
  }

  async add(path, body, login) {
    return succeeded(await this.post(path, body, login));
  }

  stop(signal = "SIGTERM") {
    this.child.kill(signal);
    return this.ended;
  }
}

function succeeded({ status, body, json }) {
  expect(status, body).toBe(200);
  return json;
}

/** A server for the length of a test. `script` is another build of the program. */
export async function startDiffer(database, env, script) {
  const server = await Differ.start(database, env, script);
  onTestFinished(() => server.stop("SIGKILL"));
  return server;
}

/** A server on a new database for one test file. */
export function useDiffer() {
  const server = new Differ();
  let folder;
  beforeAll(async () => {
    folder = mkdtempSync(join(tmpdir(), "installer-test-"));
    Object.assign(server, await Differ.start(join(folder, "differ.db")));
  });
  afterAll(async () => {
    const ended = await server.stop();
    rmSync(folder, { recursive: true });
    // It warns of every fault of its own.
    expect(ended).toEqual({ status: 0, stderr: "" });
  });
  return server;
}

/** Runs SQL in Debian's sqlite3, which shares no code with the program's copy. */
export const sqlite = (database, input) =>
  execFileSync("sqlite3", ["-bail", "-cmd", ".timeout 60000", database], { input, encoding: "utf8" }).trim();
